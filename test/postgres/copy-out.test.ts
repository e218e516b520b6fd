import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { expect, test } from 'vitest';
import { copyOut } from '../../src/postgres/copy-out.js';
import { defer } from '../support/cleanup.js';
import { createDatabase } from '../support/postgres.js';

async function connect() {
  const client = new pg.Client((await createDatabase()).url);
  await client.connect();
  defer(() => client.end());
  return client;
}

test('a slow consumer gets every byte in order, one chunk at a time', async () => {
  const client = await connect();
  const chunks = [];
  let busy = false;
  const rows = await copyOut(client, 'COPY (SELECT generate_series(1, 100000)) TO STDOUT', async (chunk) => {
    expect(busy).toBe(false);
    busy = true;
    await sleep(2);
    chunks.push(Buffer.from(chunk));
    busy = false;
  });
  expect(rows).toBe(100000);
  expect(Buffer.concat(chunks).toString()).toBe(
    Array.from({ length: rows }, (_, n) => `${n + 1}\n`).join(''),
  );
});

test('a failure on either side is thrown, and leaves the connection usable', async () => {
  const client = await connect();
  const numbers = (value) => `COPY (SELECT ${value} FROM generate_series(1, 100000) n) TO STDOUT`;
  await expect(copyOut(client, numbers('1 / (50000 - n)'), () => {})).rejects.toThrow('division by zero');
  await expect(copyOut(client, numbers('nothing'), () => {})).rejects.toThrow('does not exist');
  const full = () => {
    throw new Error('disk full');
  };
  await expect(copyOut(client, numbers('n'), full)).rejects.toThrow('disk full');
  expect(await copyOut(client, numbers('n'), () => {})).toBe(100000);
});

test('a connection that is lost midway fails the copy', async () => {
  const client = await connect();
  client.on('error', () => {});
  const endless = 'COPY (SELECT generate_series(1, 1000000000)) TO STDOUT';
  await expect(copyOut(client, endless, () => void client.connection.stream.destroy())).rejects.toThrow(
    'terminated',
  );
});

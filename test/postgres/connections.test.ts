import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { Connections, type ConnectionOptions } from '../../src/postgres/connections.js';
import { defer, tempDir } from '../support/cleanup.js';
import { runCli } from '../support/cli.js';
import { freePort } from '../support/free-port.js';
import { createDatabase, startCluster, type TestDatabase } from '../support/postgres.js';
import { eventually, waitFor } from '../support/wait-for.js';
import { advisoryLocks, relayConnections } from '../relay/outboxes.js';

let db: TestDatabase;
beforeAll(async () => {
  db = await createDatabase();
  await db.query(`ALTER DATABASE ${db.name} SET TimeZone = 'Asia/Kathmandu'`);
});

function open(options: ConnectionOptions = {}): Connections {
  const connections = new Connections({ url: db.url, ...options });
  defer(() => connections.close());
  return connections;
}

test('gives every connection the same settings, and int8 as text', async () => {
  const connections = open();
  const sql = "SELECT current_setting('TimeZone') AS zone, 9223372036854775807 AS big";
  const expected = [{ zone: 'UTC', big: '9223372036854775807' }];
  expect((await connections.query(sql)).rows).toEqual(expected);
  expect((await connections.session((client) => client.query(sql))).rows).toEqual(expected);
});

test('serves any amount of long work on two connections, and short work meanwhile', async () => {
  const connections = open({ maxConnections: 2 });
  const gate = await db.connect();
  await gate.query('SELECT pg_advisory_lock(1)');
  const work = Array.from({ length: 20 }, () =>
    connections.session((client) => client.query('SELECT pg_advisory_xact_lock(1), pg_backend_pid() AS pid')),
  );
  await waitFor(async () => (await advisoryLocks(db)) === 2);
  expect((await connections.query('SELECT 1 AS one')).rows).toEqual([{ one: 1 }]);
  expect(connections.spareSessions()).toBe(0);
  await gate.query('SELECT pg_advisory_unlock(1)');
  expect(new Set((await Promise.all(work)).map(({ rows }) => rows[0].pid)).size).toBe(1);
});

test('opens more sessions while they are needed, and ends the statements of aborted ones', async () => {
  const connections = open({ maxConnections: 4 });
  const stop = new AbortController();
  const sleep = () => connections.session((client) => client.query('SELECT pg_sleep(600)'), stop.signal);
  const outcomes = Promise.allSettled([sleep(), sleep(), sleep(), sleep()]);
  await eventually(async () => expect(await relayConnections(db)).toBe(4));
  stop.abort(new Error('enough'));
  expect(await outcomes).toMatchObject(Array(4).fill({ reason: { message: 'enough' } }));
  await eventually(async () => expect(await relayConnections(db)).toBeLessThanOrEqual(2));
});

test('keeps other work out of a transaction, and out of its rollback', async () => {
  const connections = open();
  await db.query('CREATE TABLE kept (n int)');
  const failing = connections.transaction(async (transaction) => {
    await transaction.query('INSERT INTO public.kept VALUES (1)');
    await transaction.query('SELECT 1 / 0');
  });
  const other = connections.query('INSERT INTO public.kept VALUES (2)');
  await expect(failing).rejects.toMatchObject({ code: '22012' });
  await other;
  expect(await db.rows('SELECT n FROM kept')).toEqual([{ n: 2 }]);
});

test('reports a lost connection as unavailable, and connects again', async () => {
  const connections = open();
  await expect(connections.query('SELECT pg_terminate_backend(pg_backend_pid())')).rejects.toMatchObject({
    kind: 'unavailable',
  });
  await eventually(async () => expect((await connections.query('SELECT 1')).rowCount).toBe(1));
});

test('names the cause and the remedy of each refusal', async () => {
  const failure = (url: string) => expect(open({ url }).main()).rejects;
  await failure(db.url.replace(db.password, 'wrong')).toMatchObject({
    kind: 'denied',
    remedy: expect.stringContaining('password'),
  });
  await failure(db.url.replace(`:${db.password}`, '')).toThrow(/asks for the password/);
  await failure(`${db.url}_gone`).toMatchObject({ kind: 'not-found' });
  await failure(`${db.url}?sslmode=require`).toThrow(/does not support SSL/);
  await failure(`${db.url}?channel_binding=require`).toThrow(/channel_binding=require/);
  await failure(`postgres://127.0.0.1:${await freePort()}/x`).toMatchObject({ kind: 'unavailable' });
});

test('reads a rotated URL file for each new connection', async () => {
  const role = await db.createRole();
  const urlFile = join(tempDir(), 'url');
  writeFileSync(urlFile, role.url);
  const connections = open({ urlFile });
  await connections.main();
  await role.query("ALTER ROLE current_user PASSWORD 'n@w 100%'");
  writeFileSync(urlFile, role.url.replace(db.password, 'n@w 100%'));
  expect((await connections.session((client) => client.query('SELECT 1'))).rowCount).toBe(1);
});

test('reads a rotated replication URL file, and follows a URL file to another user', async () => {
  const file = join(tempDir(), 'url');
  writeFileSync(file, db.url);
  const both = [open({ replicationUrlFile: file }), open({ urlFile: file })];
  for (const connections of both) await connections.replicationConfig();
  const role = await db.createRole();
  writeFileSync(file, role.url);
  for (const connections of both)
    expect(await connections.replicationConfig()).toMatchObject({ user: role.name });
});

test('refuses a replication URL that leads to another database', async () => {
  expect(await open({ replicationUrl: db.url }).replicationConfig()).toMatchObject({ database: db.name });
  await expect(open({ replicationUrl: (await createDatabase()).url }).replicationConfig()).rejects.toThrow(
    /another database/,
  );
});

test('refuses a read replica, finds the primary among several, and takes a socket', async () => {
  const primary = await startCluster();
  await primary.stop();
  const signal = join(primary.dataDir, 'standby.signal');
  writeFileSync(signal, '');
  const replica = await startCluster({ copyOf: primary.dataDir });
  rmSync(signal);
  await primary.start({ unix_socket_directories: primary.dataDir });

  const refused = await runCli(['run'], { db: replica });
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringMatching(/read replica[^]*at the primary/) });
  const both = replica.url.replace(/\/postgres$/, `,127.0.0.1:${primary.port}/postgres`);
  expect((await open({ url: both }).main()).port).toBe(primary.port);
  const socket = open({ url: `${primary.url}?host=${primary.dataDir}` });
  expect((await socket.query('SELECT inet_client_addr() AS ip')).rows).toEqual([{ ip: null }]);
});

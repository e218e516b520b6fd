import { Socket } from 'node:net';
import { expect, test, vi } from 'vitest';
import { TransportControl } from '../../src/sources/wal/transport/control.js';
import { Router } from '../../src/sources/wal/decode/router.js';
import { StreamTransport } from '../../src/sources/wal/transport/stream-transport.js';
import { createDatabase } from '../support/postgres.js';

test('a pipeline that ends just before its stream starts leaves no replication connection behind', async () => {
  const db = await createDatabase();
  const control = new TransportControl(new Router(0n, new Map()), 0n);
  const stream = vi.fn(() => new Socket());
  const connection = { connectionString: db.url, stream };
  control.closing = true;
  await new StreamTransport(control, {
    connection,
    slot: 's',
    publications: [],
    senderTimeoutMs: 0,
    onStart() {},
  }).run();
  expect(stream).not.toHaveBeenCalled();
});

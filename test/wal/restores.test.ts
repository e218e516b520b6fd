import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { runCli } from '../support/cli.js';
import { expectMirrored } from '../support/lake.js';
import { Login, startCluster } from '../support/postgres.js';
import { runProgram } from '../support/install-once.js';
import { Mirror } from './mirror.js';

const TABLE = 'CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)';
const POINTER = 'SELECT metadata_location FROM tide.iceberg_tables';

test('an Iceberg table that is dropped or set back is copied again', async () => {
  const mirror = await Mirror.running(TABLE);
  const old = await mirror.db.value(POINTER);
  await mirror.run('INSERT INTO t VALUES (2)');
  await mirror.caughtUp();
  await mirror.db.query('UPDATE tide.iceberg_tables SET metadata_location = $1', [old]);
  await mirror.run('INSERT INTO t VALUES (3)');
  await mirror.expectEqual('t');

  // No change follows, so only the periodic audit of the lake can notice.
  await mirror.run('DELETE FROM tide.iceberg_tables');
  await mirror.relay.waitFor(() => mirror.db.value(POINTER));
  await mirror.expectEqual('t');
});

test('a restart and a crash of Postgres are ridden out without a copy', async () => {
  const cluster = await startCluster();
  const mirror = await Mirror.running('CREATE TABLE t (id int)', { mode: 'append' }, { cluster });
  for (const [id, end] of (['stop', 'crash'] as const).entries()) {
    await mirror.run(`INSERT INTO t VALUES (${id})`);
    await mirror.caughtUp();
    await cluster[end]();
    await cluster.start();
    await mirror.run(`INSERT INTO t VALUES (${id + 10})`);
    await mirror.expectEqual('t');
  }
  await mirror.statusBecomes('t', 'streaming');
});

test('a disk image restored in place is copied again, and a clone of it must ask first', async () => {
  const cluster = await startCluster();
  const mirror = await Mirror.create(TABLE, {}, { cluster });
  await mirror.once();
  await cluster.stop();
  const image = join(tempDir(), 'image');
  await runProgram('cp', ['-Rp', cluster.dataDir, image]);
  await cluster.start();
  await mirror.run('INSERT INTO t SELECT generate_series(2, 1000)');
  await mirror.once();
  // A catalog outside the database would still point at the newest commit.
  const newest = await mirror.db.value(POINTER);
  const keepLake = (db: Login) => db.query('UPDATE tide.iceberg_tables SET metadata_location = $1', [newest]);

  const cloneCluster = await startCluster({ copyOf: image });
  const clone = new Login(Object.assign(new URL(mirror.db.url), { port: cloneCluster.port }).href);
  await keepLake(clone);
  await clone.query('INSERT INTO t VALUES (-1)');
  const refused = await runCli(['run', '--once'], { db: clone });
  expect(refused).toMatchObject({ code: 1, output: expect.stringContaining('relay_resync') });
  expect(await clone.value(POINTER)).toBe(newest);

  await cluster.stop();
  await runProgram('sh', ['-c', 'rm -r "$1" && cp -Rp "$0" "$1"', image, cluster.dataDir]);
  await cluster.start();
  await keepLake(mirror.db);
  await mirror.run('INSERT INTO t SELECT generate_series(-5000, -2)');
  expect(mirror.recopied(await mirror.once())).toEqual(['t']);
  await mirror.expectEqual('t');

  await clone.query("SELECT tide.relay_resync('p')");
  expect((await runCli(['run', '--once'], { db: clone })).code).toBe(0);
  await expectMirrored(clone, 'public.t');
});

import { expect, test } from 'vitest';
import { runCliOk } from '../support/cli.js';
import { lakeRows } from '../support/lake.js';
import { installSchema } from '../support/pipelines.js';
import { createDatabase, startCluster } from '../support/postgres.js';
import { tempDir } from '../support/cleanup.js';
import { waitFor } from '../support/wait-for.js';
import { Mirror } from './mirror.js';

const events = async (mirror: Mirror) =>
  (await mirror.rows('log')).map(({ _op, id }) => `${_op} ${id}`).sort();

test.each(['stream', 'sql'])(
  'over %s, DDL that waits for a standby is seen before its rows are',
  async (transport) => {
    const mirror = await Mirror.running(
      `CREATE TABLE t (id int PRIMARY KEY, x int); INSERT INTO t VALUES (1, 0), (2, 0);
     CREATE TABLE log (id int PRIMARY KEY); INSERT INTO log VALUES (1)`,
      { transport, tables: { log: { mode: 'changelog' } } },
      { cluster: await startCluster() },
    );
    const { admin } = mirror.db;
    const standbyIs = async (name: string) => {
      await admin.query(`ALTER SYSTEM SET synchronous_standby_names = '${name}'`);
      await admin.query('SELECT pg_reload_conf()');
    };
    // Or the relay's own writes would wait for the standby too, and it might not come to read the catalogs.
    await admin.query(`ALTER ROLE ${mirror.db.name} SET synchronous_commit = local`);
    await mirror.relay.stop();
    mirror.start();
    await mirror.caughtUp();
    await standbyIs('ghost');
    await admin.query('SELECT pg_sleep(0.5)');
    const migrating = admin.query(`ALTER TABLE t DROP x; ALTER TABLE t ADD x int; UPDATE t SET x = id;
    ALTER TABLE log ADD y int; UPDATE log SET y = 7`);
    await waitFor(() => admin.value("SELECT true FROM pg_stat_activity WHERE wait_event = 'SyncRep'"));
    await admin.query('SELECT pg_sleep(1.5)');
    await standbyIs('');
    await migrating;

    await mirror.expectEqual('t');
    expect(await mirror.rows('log')).toContainEqual(expect.objectContaining({ _op: 'update', y: 7 }));
  },
);

test('a changelog that cannot be replicated for a while loses none of its changes', async () => {
  const mirror = await Mirror.running('CREATE TABLE log (id int PRIMARY KEY)', { mode: 'changelog' });
  await mirror.run(`REVOKE SELECT ON log FROM ${mirror.db.name}`, 'INSERT INTO log VALUES (1)');
  await mirror.statusBecomes('log', 'error');
  await mirror.run('INSERT INTO log VALUES (2)');
  await mirror.relay.stop();
  await mirror.once(1);
  await mirror.start().waitForOutput(/Streaming changes/);
  await mirror.run(`GRANT SELECT ON log TO ${mirror.db.name}`, 'INSERT INTO log VALUES (3)');
  await mirror.caughtUp();
  expect(await events(mirror)).toEqual(['insert 1', 'insert 2', 'insert 3']);
});

test('a changelog whose Iceberg table is set back keeps its changes until that is undone', async () => {
  const mirror = await Mirror.create('CREATE TABLE log (id int PRIMARY KEY)', { mode: 'changelog' });
  const pointer = () => mirror.db.value('SELECT metadata_location FROM tide.iceberg_tables');
  const pointTo = (location: unknown) =>
    mirror.db.query('UPDATE tide.iceberg_tables SET metadata_location = $1', [location]);
  await mirror.once();
  const old = await pointer();
  await mirror.run('INSERT INTO log VALUES (1)');
  await mirror.once();
  const newest = await pointer();

  await pointTo(old);
  await mirror.run('INSERT INTO log VALUES (2)');
  expect((await mirror.once(1)).output).toMatch(/may be missing from the lake: .*gone back/);
  await pointTo(newest);
  await mirror.once();
  expect(await events(mirror)).toEqual(['insert 1', 'insert 2']);
});

test('an outbox and its status work on a server that refuses the functions on WAL, as Aurora does', async () => {
  const db = await createDatabase({ cluster: await startCluster({ settings: { wal_level: 'replica' } }) });
  for (const name of ['pg_current_wal_lsn', 'pg_current_wal_insert_lsn', 'pg_current_wal_flush_lsn']) {
    await db.admin.query(`ALTER FUNCTION ${name} RENAME TO real_${name};
      CREATE FUNCTION pg_catalog.${name}() RETURNS pg_lsn LANGUAGE plpgsql AS $$ BEGIN
        RAISE 'wal_level must be logical' USING ERRCODE = '55000';
      END $$`);
  }
  await db.admin.query('ALTER FUNCTION pg_walfile_name RENAME TO real_pg_walfile_name');
  await expect(db.query('SELECT pg_current_wal_lsn()')).rejects.toThrow();

  await installSchema(db);
  await db.query("SELECT tide.outbox_create('events')");
  await db.query("SELECT tide.relay_set_outbox('o', 'events', 'iceberg', $1)", [{ warehouse: tempDir() }]);
  await db.query("SELECT tide.outbox_publish('events', '1')");
  for (const command of [['run', '--once'], ['status'], ['wait'], ['verify'], ['maintain'], ['doctor']])
    await runCliOk(command, { db });
  expect(await db.value("SELECT tide.relay_wait('o')")).toBe(true);
  expect(await lakeRows(db, 'default.events')).toMatchObject([{ payload: '1' }]);
});

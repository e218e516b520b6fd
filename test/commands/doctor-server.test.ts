import { expect, test } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { runCli } from '../support/cli.js';
import { installSchema } from '../support/pipelines.js';
import { createDatabase, startCluster } from '../support/postgres.js';

async function findingsOf(db: { url: string }, ...args: string[]) {
  const { stdout } = await runCli(['doctor', '--output', 'json', ...args], { db });
  return JSON.parse(stdout).findings as { check: string; status: string; message: string; remedy: string }[];
}

test('it names all that a new slot would wait for, and the settings that the relay cannot undo', async () => {
  const cluster = await startCluster({ settings: { max_prepared_transactions: 2 } });
  const [db, elsewhere] = [await createDatabase({ cluster }), await createDatabase({ cluster })];
  await db.query('CREATE TABLE t (id int PRIMARY KEY)');
  await db.admin.query(`ALTER ROLE ${db.name} SET temp_file_limit = '100MB'`);
  await db.admin.query(`ALTER DATABASE ${db.name} SET session_replication_role = replica`);
  const [writer, reader] = [await elsewhere.connect(), await elsewhere.connect()];
  await writer.query("BEGIN; CREATE TABLE a (); PREPARE TRANSACTION 'it''s'");
  await writer.query('BEGIN; SAVEPOINT inner_one; CREATE TABLE b ()');
  await reader.query('BEGIN; SELECT 1');
  const { pid } = (await writer.query('SELECT pg_backend_pid() AS pid')).rows[0];

  const findings = await findingsOf(db, '--warehouse', tempDir());
  expect(findings.filter(({ check }) => check === 'transactions')).toMatchObject([
    { status: 'warning', message: expect.stringContaining(`process ${pid} of ${elsewhere.name}.`) },
    { status: 'warning', remedy: expect.stringContaining("ROLLBACK PREPARED 'it''s'") },
  ]);
  const settings = findings.filter(({ check }) => check === 'settings');
  expect(settings.map(({ message }) => message.split(' ')[0])).toEqual([
    'session_replication_role',
    'temp_file_limit',
  ]);

  await writer.query('ROLLBACK');
  await writer.query("ROLLBACK PREPARED 'it''s'");
  for (const { remedy } of settings) await db.admin.query(remedy);
  const after = await findingsOf(db, '--warehouse', tempDir());
  expect(after.filter(({ check }) => ['transactions', 'settings'].includes(check))).toEqual([]);
});

test('it needs no WAL function, as on Aurora without logical replication', async () => {
  const db = await createDatabase({ replication: false });
  await installSchema(db);
  await db.admin.query(`DO $$ DECLARE f regprocedure; BEGIN
    FOR f IN SELECT oid FROM pg_proc WHERE proname ~ '^pg_(current_wal|walfile|last_wal|control)' LOOP
      EXECUTE format('REVOKE EXECUTE ON FUNCTION %s FROM PUBLIC', f);
    END LOOP; END $$`);
  await db.query("SELECT tide.outbox_create('events')");
  await db.query("SELECT tide.relay_set_outbox('e', 'events', 'iceberg', $1)", [{ warehouse: tempDir() }]);
  const findings = await findingsOf(db);
  expect(findings.filter(({ status }) => status === 'failed')).toEqual([]);
  expect(findings).toContainEqual(expect.objectContaining({ check: 'outbox', status: 'ok' }));

  // Another role's slot, whose retained WAL cannot be told.
  await db.admin.query('SELECT pg_create_physical_replication_slot($1, true)', [db.name]);
  await db.query('CREATE TABLE t (id int PRIMARY KEY)');
  const forTables = await findingsOf(db, 't');
  await db.admin.query('SELECT pg_drop_replication_slot($1)', [db.name]);
  expect(forTables.filter(({ status }) => status === 'failed')).toMatchObject([{ check: 'privileges' }]);
  expect(forTables).toContainEqual(expect.objectContaining({ check: 'tables', status: 'ok' }));
});

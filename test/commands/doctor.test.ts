import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { runCli, runCliOk } from '../support/cli.js';
import { freePort } from '../support/free-port.js';
import { saveTables } from '../support/pipelines.js';
import { createDatabase, startCluster } from '../support/postgres.js';

async function doctor(db: { url: string }, ...args: string[]) {
  const { code, stdout } = await runCli(['doctor', '--output', 'json', ...args], { db });
  const { ok, findings } = JSON.parse(stdout);
  expect(code).toBe(ok ? 0 : 1);
  return { findings, failures: findings.filter(({ status }) => status === 'failed') };
}

test('its remedies, pasted as they are, make an unfit server fit, and it leaves nothing behind', async () => {
  const cluster = await startCluster({ settings: { wal_level: 'replica', max_replication_slots: 0 } });
  const db = await createDatabase({ cluster, replication: false });
  await db.query('CREATE TABLE prices (id int PRIMARY KEY, amount numeric)');
  const parent = tempDir();
  const args = ['--warehouse', join(parent, 'new/lake')];

  const { failures } = await doctor(db, ...args);
  expect(failures.map(({ check }) => check)).toEqual(['wal_level', 'privileges', 'slots']);
  for (const { remedy } of failures) await db.admin.query(remedy);
  await cluster.restart();

  const { stdout } = await runCliOk(['doctor', ...args], { db });
  expect(stdout).toMatch(
    /ok +streaming[^]*warn columns +public\.prices.*amount[^]*ok +store +Wrote[^]*Ready/,
  );
  expect(readdirSync(parent)).toEqual([]);
  expect(
    await db.value(`SELECT (SELECT count(*) FROM pg_replication_slots) + (SELECT count(*) FROM pg_publication)
      + (SELECT count(*) FROM pg_namespace WHERE nspname = 'tide')`),
  ).toBe('0');

  const config = /add to the config: (.*)/.exec(stdout)![1]!;
  const { findings } = await doctor(db, ...args, '--config', config);
  expect(findings.filter(({ check }) => check === 'columns')).toEqual([]);
  await runCliOk(['mirror', ...args, '--config', config, '--once'], { db });
  expect((await doctor(db)).failures).toEqual([]);
  expect((await doctor(db, ...args, '--name', 'second')).failures).toMatchObject([
    { check: 'catalog', message: expect.stringContaining('owned by another pipeline') },
  ]);
});

test('it examines every saved pipeline, whatever is wrong with the others', async () => {
  const db = await createDatabase();
  await db.query('CREATE TABLE keyless (note text); CREATE TABLE fine (id int PRIMARY KEY)');
  const file = join(tempDir(), 'file');
  writeFileSync(file, '');
  const catalog = { catalog_type: 'rest', catalog_uri: `http://127.0.0.1:${await freePort()}` };
  await saveTables(db, 'a', ['fine'], { warehouse: '${env:NOT_SET_ANYWHERE}' });
  await saveTables(db, 'b', ['keyless', 'fine']);
  await saveTables(db, 'c', ['fine'], { warehouse: join(file, 'lake') });
  await saveTables(db, 'd', ['fine'], catalog);
  await db.query("SELECT tide.outbox_create('events')");
  await db.query("SELECT tide.relay_set_outbox('e', 'events', 'object_storage', $1)", [
    { provider: 'local', bucket: file },
  ]);
  expect((await doctor(db)).failures).toMatchObject([
    { pipeline: 'a', check: 'config', message: expect.stringContaining('NOT_SET_ANYWHERE') },
    { pipeline: 'b', check: 'tables', remedy: expect.stringContaining('REPLICA IDENTITY') },
    { pipeline: 'c', check: 'store', message: expect.stringContaining('Access denied to storage') },
    { pipeline: 'd', check: 'catalog', remedy: expect.any(String) },
    { pipeline: 'e', check: 'store' },
  ]);

  const url = db.url.replace(db.password, 'wrong-password-9');
  const { failures } = await doctor({ url });
  expect(failures).toMatchObject([{ check: 'connection', remedy: expect.any(String) }]);
  expect(JSON.stringify(failures)).not.toContain('wrong-password-9');
});

test('it warns of names in a config that match no table, column or type', async () => {
  const db = await createDatabase();
  await db.query(`CREATE DOMAIN cents AS int;
    CREATE TABLE orders (id int PRIMARY KEY, total cents, hosts inet[]);
    CREATE TABLE people (id int PRIMARY KEY, age int)`);
  const config = {
    column_types: { total: 'long', cents: 'long', inet: 'string', uuid: 'string', totl: 'long' },
    tables: { people: { column_types: { age: 'long', agee: 'long' } }, poeple: { sort_by: ['age'] } },
  };
  const { findings } = await doctor(db, '--warehouse', tempDir(), '--config', JSON.stringify(config));
  const warnings = findings.filter(({ check, status }) => check === 'tables' && status === 'warning');
  expect(warnings.map(({ message }) => message).sort()).toEqual([
    '"tables" has settings for poeple, which is no table of this pipeline. Did you mean public.people?',
    'public.orders: "column_types" names totl, and no column has that name or type.',
    'public.people: "column_types" names agee, and no column has that name or type.',
  ]);
});

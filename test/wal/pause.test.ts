import { expect, test } from 'vitest';
import { runCliOk } from '../support/cli.js';
import { Mirror } from './mirror.js';

const pause = (table: string) => `SELECT tide.relay_pause_table('p', '${table}')`;
const resume = (table: string) => `SELECT tide.relay_resume_table('p', '${table}')`;
const rekey = (table: string) =>
  `ALTER TABLE ${table} DROP CONSTRAINT ${table}_pkey; UPDATE ${table} SET id = id + 10;
   ALTER TABLE ${table} ADD PRIMARY KEY (id)`;
const create = (...tables: string[]) =>
  tables.map((name) => `CREATE TABLE ${name} (id int PRIMARY KEY); INSERT INTO ${name} VALUES (1);`).join('');

async function delivered(mirror: Mirror) {
  expect(await mirror.db.value("SELECT tide.relay_wait('p', '30 s')"), mirror.relay.output).toBe(true);
}

const ids = async (mirror: Mirror, table: string) =>
  (await mirror.rows(table)).map(({ id }) => Number(id)).sort((a, b) => a - b);

const published = (mirror: Mirror) =>
  mirror.db.value('SELECT ARRAY(SELECT prrelid::regclass::text FROM pg_publication_rel ORDER BY 1)');

test('migrations that Postgres refuses work between a pause and a resume', async () => {
  const mirror = await Mirror.running(
    `${create('t', 'log', 'cache', 'cache_log', 'named')} CREATE UNLOGGED TABLE scratch (id int PRIMARY KEY);
     CREATE TABLE parts (id int PRIMARY KEY) PARTITION BY RANGE (id);
     CREATE TABLE part PARTITION OF parts DEFAULT; INSERT INTO parts VALUES (1)`,
    { tables: { log: { mode: 'changelog' }, cache_log: { mode: 'append' } } },
    { tables: ['public.*', 'named'] },
  );
  await expect(mirror.run(rekey('t'))).rejects.toThrow(
    'cannot update table "t" because it does not have a replica identity and publishes updates',
  );
  await expect(mirror.run('ALTER TABLE cache SET UNLOGGED')).rejects.toThrow(
    'cannot change table "cache" to unlogged because it is part of a publication',
  );
  const around = (table: string, migration: string) =>
    `INSERT INTO ${table} VALUES (2); ${pause(table)}; ${migration}; ${resume(table)}`;
  await mirror.run(
    ...['t', 'log', 'parts'].map((table) => around(table, rekey(table))),
    ...['cache', 'cache_log'].map((table) => around(table, `ALTER TABLE ${table} SET UNLOGGED`)),
  );
  await delivered(mirror);
  for (const table of ['t', 'parts', 'cache', 'cache_log'])
    expect(await ids(mirror, table), table).toEqual(table.startsWith('cache') ? [1, 2] : [11, 12]);
  expect(await ids(mirror, 'log')).toEqual([1, 2, 11, 12]);
  await mirror.statusBecomes('cache', 'dropped');
  expect(await mirror.status('scratch')).toBeUndefined();
  expect(mirror.relay.output).not.toContain('may be missing');

  await mirror.relay.stop();
  await mirror.run(around('named', 'ALTER TABLE named SET UNLOGGED'));
  mirror.start();
  expect((await mirror.statusBecomes('named', 'error')).message).toContain('is unlogged');
  await mirror.run(
    'INSERT INTO cache VALUES (3); INSERT INTO cache_log VALUES (3); INSERT INTO t VALUES (3)',
    ...['cache', 'cache_log', 'scratch', 'named'].map((table) => `ALTER TABLE ${table} SET LOGGED`),
  );
  await delivered(mirror);
  await mirror.expectEqual('t', 'cache', 'scratch', 'named');
  expect(await ids(mirror, 'cache_log')).toContain(3);
  expect(await mirror.db.rows('SELECT FROM tide.relay_pauses')).toEqual([]);
});

test('a pause outlasts transactions, restarts, renames and replacements', async () => {
  const tables = ['log', 'renamed', 'replaced'];
  const mirror = await Mirror.create(
    create(...tables, 'other'),
    { tables: { log: { mode: 'changelog' } } },
    { tables: [...tables, 'other'] },
  );
  await mirror.once();
  await mirror.run(
    'INSERT INTO log VALUES (2)',
    ...[...tables, ...tables].map(pause),
    'INSERT INTO log VALUES (3); ALTER TABLE renamed RENAME TO moved; INSERT INTO moved VALUES (2)',
    'DROP TABLE replaced; CREATE TABLE replaced (id int PRIMARY KEY); INSERT INTO replaced VALUES (7)',
  );
  await mirror.once();
  expect(await ids(mirror, 'log')).toEqual([1, 2]);

  mirror.start();
  await mirror.run("SELECT tide.relay_resync('p', 'log')", 'INSERT INTO other VALUES (2)');
  await delivered(mirror);
  expect(await published(mirror)).toEqual(['other']);
  const remedies = [];
  for (const table of tables) remedies.push((await mirror.statusBecomes(table, 'paused')).remedy);
  expect(remedies[0]).toBe(`${resume('public.log')};`);
  await mirror.relay.stop();
  for (const command of ['status', 'doctor', 'verify']) {
    const { output } = await runCliOk([command], { db: mirror.db });
    expect(output).toContain('is paused');
    expect(output).toContain(remedies[0]);
  }

  await mirror.run(...remedies, resume('moved'), resume('log'));
  await mirror.once();
  expect(await ids(mirror, 'log')).toEqual([1, 1, 2, 2, 3]);
  expect(await ids(mirror, 'renamed')).toEqual([1, 2]);
  expect(await ids(mirror, 'replaced')).toEqual([7]);
  expect(await mirror.db.rows('SELECT FROM tide.relay_pauses')).toEqual([]);
});

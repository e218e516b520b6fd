import { beforeAll, expect, test } from 'vitest';
import { runCli, runCliOk } from '../support/cli.js';
import type { Cluster } from '../support/cluster.js';
import { startClusterWithExtensions } from '../support/postgres-extensions.js';
import { costOf } from '../wal/costs.js';
import { Mirror } from '../wal/mirror.js';

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startClusterWithExtensions({
    shared_preload_libraries: 'timescaledb',
    'timescaledb.max_background_workers': 0,
  });
});

const hypertable = (name: string, key = '') => `
  CREATE TABLE ${name} (id int NOT NULL, day int NOT NULL, v text); ${key && `ALTER TABLE ${name} ${key};`}
  SELECT create_hypertable('${name}', by_range('day', 1));
  INSERT INTO ${name} SELECT i, i % 3, 'copied' FROM generate_series(1, 30) i;`;

const KEYS = {
  keyed: 'ADD PRIMARY KEY (id, day)',
  keyless: 'REPLICA IDENTITY FULL',
};
const MIRRORS = Object.keys(KEYS);
const inEach = (names: string[], sql: string) => names.map((name) => sql.replaceAll('$t', name));

test('a wildcard takes hypertables with their chunks, as these come and go', async () => {
  const tables = Object.entries(KEYS).map(([name, key]) => hypertable(name, key));
  const mirror = await Mirror.create(
    `CREATE EXTENSION timescaledb; ${tables.join('')} ${hypertable('appended')}
     CREATE TABLE late (LIKE keyed INCLUDING INDEXES);
     CREATE TABLE empty (id int, day int, v text, PRIMARY KEY (id, day)); SELECT create_hypertable('empty', by_range('day', 1))`,
    { tables: { appended: { mode: 'append' } } },
    { cluster, tables: ['*'] },
  );
  const { db } = mirror;
  const mirrors = [...MIRRORS, 'empty', 'late'];
  const all = [...mirrors, 'appended'];
  const hypertables = all.filter((name) => name !== 'late');
  const newChunk = (day: number) => [
    ...inEach(all, `INSERT INTO $t SELECT i, ${day}, 'new' FROM generate_series(1, 5) i`),
    ...inEach(mirrors, `UPDATE $t SET v = v || '!'; DELETE FROM $t WHERE id = ${day}`),
  ];
  await mirror.once();
  await mirror.expectEqual(...all);

  const dropped = await costOf(
    mirror,
    all,
    ...inEach(hypertables, "SELECT drop_chunks('$t', older_than => 1)"),
  );
  expect(
    Object.keys(dropped.read).filter((name) => name.startsWith('_hyper_') || all.includes(name)),
  ).toEqual([]);
  expect(dropped.written).toEqual({});
  expect(await mirror.rows('keyed')).toHaveLength(20);

  await mirror.run(...newChunk(3));
  mirror.start();
  await mirror.expectEqual(...mirrors);
  await mirror.run(...newChunk(4), ...inEach(all, "ALTER TABLE $t ADD unit text DEFAULT 'kWh'"));
  await mirror.caughtUp();
  await mirror.run(...newChunk(5));
  const convert = "SELECT create_hypertable('late', by_range('day', 1), migrate_data => true)";
  await expect(db.query(convert)).rejects.toThrow('part of a publication');
  await db.query(
    `SELECT tide.relay_pause_table('p', 'late'); ${convert}; SELECT tide.relay_resume_table('p', 'late')`,
  );
  await runCliOk(['wait'], { db });
  await mirror.expectEqual(...mirrors);
  expect(await mirror.rows('appended')).toHaveLength(45);
  expect(mirror.recopied()).toEqual(['late']);

  await runCliOk(['verify', ...mirrors], { db });
  expect((await runCliOk(['doctor'], { db })).stdout).not.toContain('_hyper_');
  expect(
    await db.value('SELECT array_agg(table_name::text ORDER BY table_name) FROM tide.iceberg_tables'),
  ).toEqual(all.toSorted());
});

test('a compressed chunk stops its table by name, whichever columns the private catalog has', async () => {
  const mirror = await Mirror.create(
    `CREATE EXTENSION timescaledb; ${hypertable('packed', KEYS.keyed)} ${hypertable('plain', KEYS.keyed)}`,
    {},
    { cluster },
  );
  const { db } = mirror;
  // The Apache edition cannot compress, so the chunk is only marked. The newest TimescaleDB has none of these columns.
  await db.admin.query(`
    UPDATE _timescaledb_catalog.chunk SET status = 1, compressed_chunk_id = id WHERE id = 1;
    SET LOCAL timescaledb.restoring = on;
    ALTER TABLE _timescaledb_catalog.chunk RENAME compressed_chunk_id TO gone_1;
    ALTER TABLE _timescaledb_catalog.chunk RENAME schema_name TO gone_2;
    ALTER TABLE _timescaledb_catalog.chunk RENAME table_name TO gone_3`);
  const refusal = '_timescaledb_internal._hyper_1_1_chunk is a compressed chunk';
  expect((await mirror.once(1)).output).toContain(refusal);
  expect((await runCli(['doctor'], { db })).stdout).toContain(refusal);
  await mirror.expectEqual('plain');
});

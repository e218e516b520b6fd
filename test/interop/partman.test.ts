import { expect, test } from 'vitest';
import { runCliOk } from '../support/cli.js';
import { startClusterWithExtensions } from '../support/postgres-extensions.js';
import { costOf } from '../wal/costs.js';
import { Mirror } from '../wal/mirror.js';

/** Each table's key, and what retention does with its old partitions. */
const TABLES = {
  dropping: ['ALTER TABLE $t ADD PRIMARY KEY (id, at)', 'retention_keep_table = false'],
  detaching: ['ALTER TABLE $t ADD PRIMARY KEY (id, at)', 'retention_keep_table = true'],
  archiving: ['ALTER TABLE $t ADD PRIMARY KEY (id, at)', "retention_schema = 'archive'"],
  keyless: ['ALTER TABLE $t REPLICA IDENTITY FULL', 'retention_keep_table = true'],
  templated: [
    'CREATE TABLE partman.template_public_$t (LIKE $t); ALTER TABLE partman.template_public_$t ADD PRIMARY KEY (id)',
    'retention_keep_table = false',
  ],
};
const NAMES = Object.keys(TABLES);
const inEach = (sql: string) => NAMES.map((name) => sql.replaceAll('$t', name));

const SCHEMA = `
  CREATE SCHEMA partman; CREATE SCHEMA archive; CREATE EXTENSION pg_partman SCHEMA partman;
  ${Object.entries(TABLES)
    .map(([name, [key, retention]]) =>
      `CREATE TABLE $t (id int NOT NULL, at date NOT NULL, v text) PARTITION BY RANGE (at); ${key};
       SELECT partman.create_parent('public.$t', 'at', '1 day', p_premake => 1,
         p_start_partition => (current_date - 4)::text);
       UPDATE partman.part_config SET infinite_time_partitions = true, ${retention} WHERE parent_table = 'public.$t';
       INSERT INTO $t SELECT i, current_date - i % 4, 'copied' FROM generate_series(1, 100) i;`.replaceAll(
        '$t',
        name,
      ),
    )
    .join('')}`;

const retain = (days: number) =>
  `UPDATE partman.part_config SET retention = '${days} days'; SELECT partman.run_maintenance(p_analyze => false)`;

test('pg_partman makes, fills and retires partitions under a wildcard', async () => {
  const cluster = await startClusterWithExtensions();
  const mirror = await Mirror.create(SCHEMA, {}, { cluster, tables: ['*'] });
  const { db } = mirror;
  const lakeTables = () =>
    db.value('SELECT array_agg(table_name::text ORDER BY table_name) FROM tide.iceberg_tables');
  await mirror.once();

  // One of the two partitions that go never held a row.
  const retired = await costOf(mirror, NAMES, retain(2));
  expect(Object.keys(retired.read).filter((name) => !name.startsWith('part_config'))).toEqual([]);
  expect(retired.written).toEqual({});
  expect(await db.value('SELECT count(*)::int FROM archiving')).toBe(75);
  await mirror.expectEqual(...NAMES);

  // New partitions take writes before a relay has seen them, and while it does.
  const premake = (days: number) => [
    `UPDATE partman.part_config SET premake = ${days}; SELECT partman.run_maintenance(p_analyze => false)`,
    ...inEach(
      `INSERT INTO $t SELECT ${days}000 + i, current_date + ${days}, 'new' FROM generate_series(1, 9) i`,
    ),
    ...inEach("UPDATE $t SET v = v || '!'; DELETE FROM $t WHERE id % 1000 = 3"),
  ];
  await mirror.run(...premake(2));
  mirror.start();
  await mirror.expectEqual(...NAMES);
  const stopWriting = mirror.keepWriting(...inEach("UPDATE $t SET v = 'busy $n' WHERE id = 4"));
  await mirror.run(...premake(3));

  await mirror.run(
    ...inEach(
      "INSERT INTO $t SELECT 9000 + i, current_date + 20 + i % 2, 'stray' FROM generate_series(1, 10) i",
    ),
  );
  await stopWriting();
  await mirror.expectEqual(...NAMES);
  await mirror.run(...inEach("CALL partman.partition_data_proc('public.$t', p_wait => 0, p_quiet => true)"));
  expect(await db.value('SELECT count(*)::int FROM keyless_default')).toBe(0);
  await mirror.run(...inEach("UPDATE $t SET v = 'moved' WHERE id > 9005"), retain(1));
  await mirror.expectEqual(...NAMES);
  expect(await db.value("SELECT count(*)::int FROM pg_tables WHERE schemaname = 'archive'")).toBe(3);
  expect(mirror.recopied()).toEqual([]);

  await mirror.relay.stop();
  await mirror.once();
  expect(await lakeTables()).toEqual(NAMES.toSorted());
  await runCliOk(['verify'], { db });
});

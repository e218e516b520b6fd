import { expect, test } from 'vitest';
import { runCli } from '../support/cli.js';
import { expectMirrored } from '../support/lake.js';
import { saveTables } from '../support/pipelines.js';
import { Mirror } from './mirror.js';

const VERSION = Number(process.env.TEST_POSTGRES_VERSION ?? 17);
const stored = (expression: string) => `GENERATED ALWAYS AS (${expression}) STORED`;
const LARGE = "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 500) n)";

/** From Postgres 18 on, only a user's publication leaves stored columns out. */
const THEIRS = VERSION >= 18 ? { publication: 'theirs' } : {};
async function create(schema: string, config: object) {
  const mirror = await Mirror.create(schema, { ...THEIRS, ...config });
  if (VERSION >= 18)
    await mirror.db.admin.query('CREATE PUBLICATION theirs FOR ALL TABLES WITH (publish_via_partition_root)');
  return mirror;
}
/** Postgres 18 refuses updates under FULL while a generated column is unpublished. */
const WHOLE_ROWS = VERSION < 18;

test('changes get the values that Postgres stored, without a copy', async () => {
  const mirror = await create(
    `CREATE TYPE mood AS ENUM ('sad', 'glad');
     CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * $1; END';
     CREATE TABLE typed (
       doubled int NOT NULL ${stored('twice(id)')}, id int PRIMARY KEY, "a ""b" text COLLATE "C", n numeric, m mood,
       rounded numeric(6, 1) ${stored('n / 3')}, padded char(4) ${stored('id::text')},
       sorts bool ${stored(`"a ""b" < 'a'`)}, echo text ${stored(`"a ""b" || '$1'`)},
       safe int ${stored('CASE WHEN n > 0 THEN 10 / (id - 2) END')}, glad bool ${stored("m = 'glad'")},
       bytes bytea ${stored('int4send(id)')}, constant int ${stored('7')}, home int8 ${stored('tableoid::int8')});
     CREATE TABLE toasted (id int PRIMARY KEY, n int, body text, size int ${stored('length(body)')});
     CREATE TABLE keyless (n int, body text, sum int ${stored('coalesce(n, 0) + length(body)')});
     CREATE TABLE parted (id int PRIMARY KEY, n int, next int ${stored('n + id')}) PARTITION BY RANGE (id);
     CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (10);
     CREATE TABLE high (n int, next int ${stored('n + id')}, id int NOT NULL);
     ALTER TABLE parted ATTACH PARTITION high DEFAULT;
     ALTER TABLE keyless ${WHOLE_ROWS ? 'REPLICA IDENTITY FULL' : 'ADD id serial PRIMARY KEY'};
     INSERT INTO typed (id) VALUES (1); INSERT INTO toasted VALUES (1, 1, ${LARGE});
     INSERT INTO keyless VALUES (1, ${LARGE}), (NULL, 'x'), (3, 'y')`,
    { generated_columns: true },
  );
  await mirror.once();
  await mirror.run(
    `INSERT INTO typed (id, "a ""b", n, m)
     VALUES (2, E'B\\t\\\\N\\n''é\\u2028', 0, 'glad'), (3, '', 10, 'sad'), (4, E'\\\\U', NULL, NULL)`,
    'INSERT INTO typed (id, n) SELECT n, 1 FROM generate_series(10, 5000) n',
    'UPDATE typed SET id = 5, n = 1 WHERE id = 1; DELETE FROM typed WHERE id = 10',
    'UPDATE toasted SET n = 2',
    'UPDATE keyless SET n = 2 WHERE n = 1; DELETE FROM keyless WHERE n IS NULL',
    'INSERT INTO parted VALUES (1, 1), (2, 2), (20, 5); UPDATE parted SET id = 30 WHERE id = 1',
  );
  // Without the whole old row, the update of keyless lacks one input.
  expect(mirror.recopied(await mirror.once())).toEqual(WHOLE_ROWS ? [] : ['keyless']);
  await mirror.expectEqual('typed', 'toasted', 'keyless', 'parted');
  const verified = await runCli(['verify'], { db: mirror.db });
  expect(verified.code, verified.output).toBe(0);
});

test('a mirror is reconciled wherever a value would be a guess', async () => {
  const plain = `(id int PRIMARY KEY, n int, g int ${stored('n + 1')})`;
  const tables = ['added', 'changed', 'failing', 'partial', 'plain'];
  const mirror = await create(
    `CREATE TABLE added (id int PRIMARY KEY, n int); CREATE TABLE changed ${plain}; CREATE TABLE plain ${plain};
     CREATE FUNCTION picky(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
       AS $$BEGIN RETURN $1 / (current_setting('transaction_read_only') = 'off')::int; END$$;
     CREATE TABLE failing (id int PRIMARY KEY, n int, g int ${stored('picky(n)')});
     CREATE TABLE partial (id int PRIMARY KEY, n int, body text DEFAULT '', g int ${stored('n + length(body)')});
     ${tables.map((table) => `INSERT INTO ${table} VALUES (1, 1);`).join('')}
     UPDATE partial SET body = ${LARGE}`,
    {},
  );
  const configure = (generated_columns: boolean) =>
    saveTables(mirror.db, 'p', ['public.*'], { ...THEIRS, warehouse: mirror.warehouse, generated_columns });
  expect((await mirror.once()).output).toMatch(/column g is left out.*generated_columns/);
  await configure(true);
  await mirror.once();
  await mirror.expectEqual(...tables);

  await mirror.run(
    ...tables.map((table) => `UPDATE ${table} SET n = 2`),
    `ALTER TABLE added ADD g int ${stored('n * 5')}`,
    'ALTER TABLE plain ALTER g DROP EXPRESSION; INSERT INTO plain VALUES (2, 2, 99)',
    VERSION >= 17
      ? 'ALTER TABLE changed ALTER g SET EXPRESSION AS (n * 7)'
      : 'ALTER TABLE changed ALTER g DROP EXPRESSION',
  );
  expect(mirror.recopied(await mirror.once())).toEqual(tables);
  await mirror.expectEqual(...tables);

  await configure(false);
  await mirror.run('UPDATE added SET n = 3');
  await mirror.once();
  await expectMirrored(mirror.db, 'public.added', { source: 'SELECT id, n FROM added' });
});

test('log tables get the column, also while the table is locked, and nothing is computed in doubt', async () => {
  const plain = `(id int PRIMARY KEY, n int, g int ${stored('coalesce(n, 0) + 1')})`;
  const mirror = await create(
    `CREATE TABLE log ${plain}; CREATE TABLE appended ${plain}; CREATE TABLE events ${plain};
     CREATE TABLE secret ${plain}; CREATE TABLE free (id int PRIMARY KEY);
     ${WHOLE_ROWS ? 'ALTER TABLE events REPLICA IDENTITY FULL;' : ''}
     CREATE FUNCTION theirs(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1';
     CREATE DOMAIN checked AS int CHECK (VALUE > 0);
     CREATE TABLE foreign_code (id int PRIMARY KEY, c checked[], f int ${stored('theirs(id)')}, d int ${stored('cardinality(c)')})`,
    {
      generated_columns: true,
      flush_interval_ms: 0,
      tables: {
        log: { mode: 'changelog' },
        appended: { mode: 'append' },
        events: { wire_format: 'debezium' },
        secret: { exclude_columns: ['n'] },
      },
    },
  );
  const stranger = await mirror.db.createRole();
  await mirror.db.admin.query(
    `ALTER FUNCTION theirs OWNER TO ${stranger.name}; ALTER DOMAIN checked OWNER TO ${stranger.name}`,
  );
  mirror.start();
  await mirror.caughtUp();
  for (const table of ['log', 'appended', 'events', 'secret'])
    await mirror.run(
      `INSERT INTO ${table} VALUES (1, 1)`,
      `UPDATE ${table} SET n = 2`,
      `DELETE FROM ${table}`,
    );
  await mirror.caughtUp();
  const migration = await mirror.db.connect();
  await migration.query('BEGIN; INSERT INTO log VALUES (2, 8); COMMIT; BEGIN; LOCK log');
  await mirror.caughtUp();
  await migration.query('ROLLBACK');

  const valuesIn = async (table: string) => (await mirror.rows(table)).map(({ g }) => String(g)).sort();
  expect(await valuesIn('log')).toEqual(['2', '3', '9', 'null']);
  expect(await valuesIn('appended')).toEqual(['2']);
  const events = JSON.stringify(await mirror.rows('events'), (_, value) =>
    typeof value === 'bigint' ? 0 : value,
  );
  expect(
    events
      .replaceAll('\\', '')
      .match(/"g":\d/g)
      ?.sort()
      .join(),
  ).toBe(WHOLE_ROWS ? '"g":2,"g":2,"g":3,"g":3' : '"g":2,"g":3');
  await expectMirrored(mirror.db, 'public.secret', { source: 'SELECT id FROM secret' });
  const { stdout } = await runCli(['doctor'], { db: mirror.db });
  for (const cause of [
    'computed from n, which is excluded',
    'code of the function theirs',
    'code of the domain checked',
  ])
    expect(stdout.replace(/\s+/g, ' ')).toContain(cause);
});

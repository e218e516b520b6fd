import { readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { runCliOk } from '../support/cli.js';
import { costOf } from './costs.js';
import { Mirror } from './mirror.js';
import { warehouseText } from './warehouse-text.js';

/** Each gets a table of 1,000 rows, as `$t`, and is followed by the number of rows that then differ. */
const MIGRATIONS: Record<string, [string, number]> = {
  widened: ['ALTER TABLE $t ALTER id TYPE bigint', 0],
  widened_using: ['ALTER TABLE $t ALTER qty TYPE bigint USING CASE WHEN id <= 7 THEN -qty ELSE qty END', 7],
  multiplied: ['ALTER TABLE $t ALTER id TYPE bigint USING id * 10000', 1000],
  rekeyed: [
    'ALTER TABLE $t DROP CONSTRAINT $t_pkey, ADD PRIMARY KEY (qty); UPDATE $t SET id = 0 WHERE qty < 4',
    3,
  ],
  relabelled: ["ALTER TYPE $t_tier RENAME VALUE 'rare' TO 'scarce'", 10],
  zoned: ['ALTER TABLE $t ALTER at TYPE timestamptz', 1000],
  // Neither of these changes how the value compares.
  zero_signed: ["ALTER TABLE $t ALTER ratio TYPE float8 USING CASE WHEN id = 5 THEN '-0' ELSE ratio END", 1],
  rescued_otherwise: [
    'ALTER TABLE $t ALTER amount TYPE numeric USING CASE WHEN id = 1 THEN amount + 1e-20 ELSE amount END',
    1,
  ],
  replaced: [
    'CREATE TABLE $t_new (LIKE $t INCLUDING ALL); INSERT INTO $t_new SELECT * FROM $t WHERE id > 5; DROP TABLE $t; ALTER TABLE $t_new RENAME TO $t',
    0,
  ],
};

const table = (name: string) => `
  CREATE TYPE ${name}_tier AS ENUM ('usual', 'rare');
  CREATE TABLE ${name} (id int PRIMARY KEY, qty int NOT NULL, tier ${name}_tier, at timestamp, ratio float8, amount numeric, tags text[]);
  INSERT INTO ${name} SELECT i, i, CASE WHEN i % 100 = 0 THEN 'rare' ELSE 'usual' END::${name}_tier,
    '2030-01-01'::timestamp + i * interval '1 s', 0, i + (i <= 2)::int * 1e-15, ARRAY['a', i::text]
  FROM generate_series(1, 1000) i;`;

describe.each([2, 3])('in format version %i', (format_version) => {
  test('a migration costs one scan, and only the rows that differ are written', async () => {
    const names = Object.keys(MIGRATIONS);
    const mirror = await Mirror.create(names.map(table).join(''), { format_version });
    await mirror.once();
    await costOf(
      mirror,
      [],
      ...names.map(
        (name) =>
          `DELETE FROM ${name} WHERE id = 999; INSERT INTO ${name} (id, qty, at) VALUES (999, 999, now())`,
      ),
    );

    const { read, written } = await costOf(
      mirror,
      names,
      ...names.map((name) => MIGRATIONS[name][0].replaceAll('$t', name)),
    );
    expect(read).toEqual({
      ...Object.fromEntries(names.map((name) => [name, 1000])),
      replaced: expect.any(Number),
    });
    expect(written).toEqual(
      Object.fromEntries(names.map((name) => [name, MIGRATIONS[name][1]]).filter(([, rows]) => rows)),
    );
    await mirror.expectEqual(...names);

    await costOf(mirror, [], ...names.map((name) => `DELETE FROM ${name} WHERE qty % 3 = 0`));
    await mirror.expectEqual(...names);
    const files = readdirSync(mirror.warehouse, { recursive: true }) as string[];
    expect(files.filter((file) => /\.(kept|changes)$/.test(file))).toEqual([]);
  });
});

test('after a lost slot, equal rows without a key are counted', async () => {
  const mirror = await Mirror.create(`
    CREATE TABLE t (v int, filler text); ALTER TABLE t REPLICA IDENTITY FULL;
    INSERT INTO t SELECT i % 3, repeat('x', 500) FROM generate_series(1, 60000) i`);
  await mirror.once();
  const { written } = await costOf(
    mirror,
    ['t'],
    `SELECT pg_drop_replication_slot('${(await mirror.slot()).slot_name}')`,
    'DELETE FROM t WHERE ctid IN (SELECT ctid FROM t WHERE v = 0 LIMIT 5)',
    "INSERT INTO t SELECT 1, repeat('x', 500) FROM generate_series(1, 7)",
  );
  expect(written).toEqual({ t: 7 });
  await mirror.expectEqual('t');
});

test('no file stays that holds a column which is now excluded', async () => {
  const mirror = await Mirror.create(
    "CREATE TABLE t (id int PRIMARY KEY, ssn text); INSERT INTO t SELECT i, 'hush' FROM generate_series(1, 50) i",
  );
  await mirror.once();
  const config = JSON.stringify({ warehouse: mirror.warehouse, exclude_columns: ['ssn'] });
  const { written } = await costOf(mirror, ['t'], `SELECT tide.relay_set_tables('p', '{t}', '${config}')`);
  expect(written).toEqual({ t: 50 });
  expect((await mirror.metadata('t')).snapshots.at(-1).summary['total-data-files']).toBe('1');
});

test('changes that wait for a copy are staged without their excluded columns', async () => {
  const mirror = await Mirror.create(
    "CREATE TABLE t (id int PRIMARY KEY, name text, ssn text); INSERT INTO t VALUES (1, 'Ann', 'hush')",
    { exclude_columns: ['ssn'] },
  );
  mirror.env.COPY_RENEWAL_MS = '60000';
  mirror.fault('stage-1 stall');
  await mirror.start().waitForOutput(/Reached stage-1/);
  await mirror.run("INSERT INTO t VALUES (2, 'Bruno', 'hush')");
  await mirror.relay.waitFor(() =>
    mirror.db.value("SELECT count(*) > 0 FROM tide.relay_copy_pieces WHERE content ? 'changes'"),
  );
  const { parquet } = await warehouseText(mirror.warehouse);
  expect(parquet).toContain('Bruno');
  expect(parquet).not.toContain('hush');
});

test('a new default, and a renamed column with rescued values, cost no read, also under external maintenance', async () => {
  const mirror = await Mirror.create(
    `${table('keyed')} ${table('widened')} CREATE TABLE keyless AS TABLE keyed; ALTER TABLE keyless REPLICA IDENTITY FULL`,
    { maintenance: 'external' },
  );
  await mirror.once();
  const migrate = (name: string) => `
    UPDATE ${name} SET qty = 0 WHERE id = 3;
    ALTER TABLE ${name} ADD plan text NOT NULL DEFAULT 'basic', ADD until date DEFAULT 'infinity';
    ALTER TABLE ${name} RENAME amount TO total; UPDATE ${name} SET plan = 'gold' WHERE id = 2; DELETE FROM ${name} WHERE id = 4`;
  const { read, written } = await costOf(
    mirror,
    ['keyed', 'keyless', 'widened'],
    migrate('keyed'),
    migrate('keyless'),
    'ALTER TABLE widened ADD active bool DEFAULT true',
  );
  expect({ read, written }).toEqual({ read: {}, written: { keyed: 2, keyless: 2 } });
  expect((await runCliOk(['verify'], { db: mirror.db })).stdout).not.toContain('different');
  expect((await mirror.rows('keyed')).filter(({ plan }) => plan === 'basic')).toHaveLength(998);
  await mirror.expectEqual('widened');
});

test('the reason for a scan names the column that was altered, not one that merely had a default', async () => {
  const mirror = await Mirror.create(
    'CREATE TABLE t (id int PRIMARY KEY); ALTER TABLE t ADD shown bool DEFAULT true, ADD rank int',
  );
  await mirror.once();
  await mirror.run('ALTER TABLE t ALTER rank TYPE float8');
  expect((await mirror.once()).output).toContain('while the column rank changed');
});

test('a resync replaces the files that are missing or damaged, and keeps the others', async () => {
  const mirror = await Mirror.create(
    'CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t SELECT generate_series(1, 50)',
    { batch_size: 10, maintenance: 'external' },
  );
  await mirror.once();
  const names = readdirSync(mirror.warehouse, { recursive: true, encoding: 'utf8' });
  const [missing, cut, garbled] = names
    .filter((name) => name.endsWith('.parquet'))
    .map((name) => join(mirror.warehouse, name));
  rmSync(missing);
  truncateSync(cut, 100);
  const content = readFileSync(garbled);
  writeFileSync(garbled, content.fill(0xff, 4, content.length - 8));
  expect((await costOf(mirror, ['t'], "SELECT tide.relay_resync('p', 't')")).written).toEqual({ t: 30 });
  await mirror.expectEqual('t');
});

// Engines skip files and row groups by bounds, statistics, dictionaries and Bloom filters. Postgres says which rows
// each filter must find.
import { createHash } from 'node:crypto';
import { beforeAll, describe, expect, it } from 'vitest';
import type { TableSettings } from '../../src/batch/table-settings.js';
import { Rig, type FedTable } from '../iceberg/rig.js';
import { shapeOf, type Cell } from '../iceberg/spools.js';
import { duckdb, EARLIER_SPARKS, postgresCatalog, READERS, spark } from '../support/outside/readers.js';
import type { OutsideReader } from '../support/outside/readers.js';

let rig: Rig;
beforeAll(async () => void (rig = await Rig.start()));

const SPARKS = [...EARLIER_SPARKS, spark];
const EVERY_READER = [...EARLIER_SPARKS, ...READERS];

/** The same rows in Postgres and in the lake, where each piece becomes a file. The first column is `n`. */
async function mirrored(columns: string[], pieces: Cell[][][], settings?: Partial<TableSettings>) {
  const table = rig.table(shapeOf(...columns), settings);
  await table.copy(...pieces);
  const definitions = columns.map((column) =>
    column.replace(' key', '').replace(' text', ' text COLLATE "C"'),
  );
  const names = table.shape.columns.map(({ name }) => name);
  const objects = pieces.flat().map((row) => Object.fromEntries(names.map((name, at) => [name, row[at]])));
  const { name } = table.id;
  await rig.db.query(`CREATE TABLE ${name} (${definitions.join()})`);
  await rig.db.query(`INSERT INTO ${name} SELECT * FROM json_populate_recordset(NULL::${name}, $1)`, [
    JSON.stringify(objects),
  ]);
  return table;
}

const refOf = (table: FedTable) => ({ catalog: postgresCatalog(rig.db), name: ['public', table.id.name] });

async function expectFound(reader: OutsideReader, table: FedTable, filters: string[]): Promise<void> {
  const expected: Record<string, number[]> = {};
  for (const filter of filters)
    expected[filter] = await rig.db.value(
      `SELECT ARRAY(SELECT n FROM ${table.id.name} WHERE ${filter} ORDER BY n)`,
    );
  expect(await reader.select(refOf(table), 'n', filters)).toEqual(expected);
}

const uuidOf = (n: number, first = '') =>
  (first + createHash('md5').update(String(n)).digest('hex'))
    .slice(0, 32)
    .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');

describe('UUIDs', () => {
  const COLUMNS = ['n int4', 'id uuid key', 'owner uuid'];
  const [LOW, HIGH] = [uuidOf(1, '1'), uuidOf(2, 'e')];
  const rowOf = (n: number, first?: string): Cell[] => [n, uuidOf(n, first), [LOW, HIGH, null][n % 3]!];
  // Java's order changes at the first bit of either half of a UUID. The owners would fit a dictionary.
  const PIECES = [
    Array.from({ length: 5000 }, (_, n) => rowOf(n)),
    [rowOf(5001, '2'), rowOf(5002, '3')],
    [rowOf(5003, 'c'), rowOf(5004, 'd')],
    [rowOf(5005, '00000000000000001'), rowOf(5006, '0000000000000000f')],
  ];
  const FILTERS = [
    `id = '${uuidOf(7)}'`,
    `id IN ('${uuidOf(8)}', '${uuidOf(5003, 'c')}', '${uuidOf(5005, '00000000000000001')}')`,
    `n > 4990 AND id < '${HIGH}'`,
    `n > 4990 AND id >= '${LOW}'`,
    `n > 4990 AND owner = '${HIGH}'`,
    `n > 4990 AND owner > '${LOW}'`,
    `n > 4990 AND owner IS NULL`,
  ];

  describe('in columns', () => {
    let table: FedTable;
    beforeAll(async () => void (table = await mirrored(COLUMNS, PIECES)));

    it.each(EVERY_READER)('are scanned by $name', (reader) =>
      reader.expectEqual(refOf(table), rig.db, table.id.name),
    );
    it.each(EVERY_READER)('are found by $name', (reader) => expectFound(reader, table, FILTERS));
  });

  // A list makes Spark read row by row, with other code.
  describe('in lists', () => {
    let table: FedTable;
    beforeAll(async () => {
      const rows = PIECES.flat().map((row) => [...row, `{${HIGH},NULL,${LOW}}`]);
      table = await mirrored([...COLUMNS, 'friends uuid[]'], [rows.slice(-12)]);
    });

    it.each(EVERY_READER)('are read by $name', (reader) => {
      const filter = `owner = '${HIGH}'`;
      return reader.expectEqual(refOf(table), rig.db, `SELECT * FROM ${table.id.name} WHERE ${filter}`, {
        filter,
      });
    });
  });

  describe('in partitions', () => {
    let table: FedTable;
    beforeAll(async () => {
      table = await mirrored(COLUMNS, [PIECES[0]!.slice(0, 12)], {
        partition_by: ['owner', 'bucket(2, id)'],
      });
    });

    it.each(EVERY_READER)('are found in buckets by $name', (reader) =>
      expectFound(reader, table, [`id = '${uuidOf(7)}'`, `id < '${HIGH}'`]),
    );

    // Whoever wrote the table, PyIceberg matches no partition value that is a UUID, and Java misjudges their ranges.
    it.each([...SPARKS, duckdb])('are found by their own value by $name', (reader) =>
      expectFound(reader, table, [`owner = '${LOW}'`, `owner IN ('${LOW}', '${HIGH}')`]),
    );
  });
});

describe('other types', () => {
  const LONG = 'é'.repeat(300);
  let table: FedTable;
  beforeAll(async () => {
    const columns = ['n int4 key', 'f float4', 'd float8', 'small numeric(9,2)', 'wide numeric(20,2)'];
    table = await mirrored(
      [...columns, 'widest numeric(38,2)', 's text', 'day date'],
      [
        [
          [1, 'NaN', 'NaN', '-1.25', '-1.25', '-1.25', '\uff5e', '1500-01-01'],
          [2, '1', '1', '1.28', '1.28', '1.28', '😀', '2030-01-01'],
          [3, '1', '1', '1.28', '1.28', '1.28', 'a', '2030-01-01'],
        ],
        [
          [4, '-0', '-0', '-300', '-300', '-300', `${LONG}a`, '1969-12-31'],
          [5, '-Infinity', '-Infinity', '-2', '-2', '-2', `${LONG}z`, null],
        ],
      ],
    );
  });

  const ordered = [
    ...['small', 'wide', 'widest'].flatMap((name) => [
      `${name} = -1.25`,
      `${name} IN (1.28, -2.00)`,
      `${name} < 0.00`,
    ]),
    "s > '\uff5e'",
    "s = '\uff5e'",
    `s = '${LONG}z'`,
    "day < '1600-01-01'",
    'd = 0 AND f >= 0',
  ];
  it.each(EVERY_READER)('are found by $name', (reader) => expectFound(reader, table, ordered));

  // Arrow, and so PyIceberg, holds that NaN is not greater than anything.
  it.each([...SPARKS, duckdb])('include NaN, the greatest number to $name', (reader) =>
    expectFound(reader, table, ['f > 5', 'd >= 5']),
  );
});

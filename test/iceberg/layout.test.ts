import { createHash } from 'node:crypto';
import { beforeAll, describe, expect, it } from 'vitest';
import { queryRows } from '../../src/lake/work/file-work.js';
import { transformSql } from '../../src/lake/layout/transform-sql.js';
import { currentSchema } from '../../sinks/iceberg/format/metadata.js';
import { decodeValue } from '../../src/lake/model/value.js';
import { transformFunction } from '../../src/lake/layout/transforms.js';
import { duckType } from '../../src/lake/values/duckdb-types.js';
import { parseValueText, valueText } from '../../src/lake/values/duckdb-values.js';
import { Rig, type FedTable } from './rig.js';
import { shapeOf, type Cell } from './spools.js';

let rig: Rig;
beforeAll(async () => void (rig = await Rig.start()));

const partitions = async (table: FedTable) =>
  (await table.files()).map(({ file }) => `${file.specId}:${file.partition.join()}`).sort();

const partitionNames = async (table: FedTable) =>
  (await table.load()).metadata['partition-specs'].map((spec) => spec.fields.map((field) => field.name));

describe('transforms in SQL', () => {
  const moments = [
    '1969-12-31 23:59:59.999999',
    '1970-01-01 00:00:00',
    '1970-01-01 00:59:00',
    '2017-11-16 22:31:08',
    '2017-12-16 22:31:08',
    '0001-12-31 (BC) 01:00:00',
  ];
  const times = ['year', 'month', 'day', 'hour'];
  const samples: [string, string[], string[]][] = [
    ['int', ['34', '-1', '0', '-10', '-11', '2147483647'], ['truncate[10]']],
    ['long', ['34', '-1', '-9223372036854775800', '9223372036854775807'], ['truncate[10]']],
    [
      'decimal(38, 2)',
      ['14.20', '0', '-0.01', '1.27', '1.28', '-1.28', '-1.29', '-2.56', `-${'9'.repeat(36)}`],
      ['truncate[50]'],
    ],
    ['string', ['iceberg', '', 'a', 'ab', 'abc', 'abcd', 'größe😀', 'e\u0301a', 'e\u0301b'], ['truncate[2]']],
    ['binary', ['\\x00\\x01\\x02\\x03', '', '\\xFF', '\\x00\\x01\\xFF'], ['truncate[2]']],
    ['uuid', ['f79c3e09-677c-4bbd-a479-3f349cb785e7', '00000000-0000-0000-0000-000000000001'], []],
    ['time', ['22:31:08', '00:00:00.000001'], []],
    ['date', ['2017-11-16', '1969-12-31', '1970-01-01', '0300-06-01 (BC)', '12000-01-01'], times.slice(0, 3)],
    ['timestamp', moments, times],
    ['timestamptz', moments, times],
  ];

  it.each(samples)('group a %s as the spec does', async (type, values, others) => {
    for (const transform of ['bucket[2147483647]', ...others]) {
      const rows = await rig.engine.run((duck) =>
        queryRows<{ text: string; part: string }>(
          duck,
          `SELECT ${valueText('v', type)} AS text, (${transformSql(transform, 'v', type)})::VARCHAR AS part
           FROM (SELECT unnest(['${values.join("', '")}'])::${duckType(type)} AS v)`,
        ),
      );
      const exact = rows.map(({ text }) =>
        String(transformFunction(transform, type)(parseValueText(text, type)!)),
      );
      const parts = rows.map(({ part }) => part);
      const groups = (keys: string[]) => keys.map((key) => keys.indexOf(key));
      if (transform.startsWith('bucket')) expect(parts).toEqual(exact);
      else expect(groups(parts), transform).toEqual(groups(exact));
    }
  });
});

describe('a partitioned table', () => {
  it('shows a row that moves once, also after the spec has changed', async () => {
    const table = rig.table(shapeOf('id int4 key', 'stage text', 'at timestamptz'), {
      partition_by: ['stage'],
    });
    await table.copy([
      [1, 'new', null],
      [2, 'new', null],
      [3, 'new', null],
      [4, null, null],
    ]);
    await table.commit([
      ['U', 1, 'done', null],
      ['D', 2],
    ]);
    table.source.settings.partition_by = ['day(at)', 'bucket(16, id)'];
    await table.commit([
      ['U', 4, 'done', '1969-12-31 23:00:00+00'],
      ['I', 34, 'new', '2017-11-16 22:31:08+00'],
    ]);
    expect(await table.rows('id, stage')).toEqual([
      [1, 'done'],
      [3, 'new'],
      [4, 'done'],
      [34, 'new'],
    ]);
    expect(await partitions(table)).toEqual(['0:done', '0:new', '1:-1,6', '1:17486,3']);
  });

  it('is written in several passes when its rows are too wide to sort at once', async () => {
    const table = rig.table(shapeOf('id int4 key', 'part int4'), { partition_by: ['part'] });
    const rows = Array.from({ length: 60 }, (_, id) => [id, id % 2 ? null : id % 20]);
    await table.commit([], { spools: [{ ...rig.spools.rows(table.shape, rows), bytes: 200_000_000 }] });
    const written = (await table.files()).map(({ file }) => [file.partition[0], file.records]);
    const even = Array.from({ length: 10 }, (_, half) => [2 * half, 3]);
    expect(written.sort()).toEqual([[null, 30], ...even].sort());
    expect(await table.rows()).toEqual(rows);
  });

  it('stays partitioned by a column that is renamed', async () => {
    const table = rig.table(shapeOf('id int4 key', 'stage text'), { partition_by: ['truncate(1, stage)'] });
    await table.copy([[1, 'new']]);
    table.shape = shapeOf('id int4 key', 'phase text');
    await table.commit([['I', 2, 'done']]);
    expect(await partitions(table)).toEqual(['0:d', '0:n']);
  });

  it("gives up a field's name to a new column, since Java could not load the table otherwise", async () => {
    const table = rig.table(shapeOf('id int4 key', 'stage text'), {
      partition_by: ['stage', 'truncate(10, id)'],
    });
    await table.copy([[1, 'new']]);
    table.shape = shapeOf('id int4 key', 'phase text', 'stage text', 'id_trunc int4');
    await table.commit([['I', 12, 'done', 'x', 7]]);
    expect(await partitionNames(table)).toEqual([['stage_1000', 'id_trunc_1001']]);
    expect(await partitions(table)).toEqual(['0:done,10', '0:new,0']);
  });

  it('follows a column that a copy gives another type', async () => {
    const table = rig.table(shapeOf('id int4 key', 'stage int4'), { partition_by: ['stage'] });
    await table.copy([[1, 5]]);
    table.shape = shapeOf('id int4 key', 'stage text');
    await table.copy([[1, 'new']]);
    // The first field has lost its column, so a void one has taken its place.
    expect(await partitionNames(table)).toEqual([['stage_1000_1002'], ['stage_1001']]);
    expect(await partitions(table)).toEqual(['1:new']);
  });
});

describe('data files', () => {
  async function boundsOf(table: FedTable) {
    const { fields } = currentSchema((await table.load()).metadata);
    return (await table.files()).map(({ file }) =>
      file.metrics.map(({ fieldId, lower, upper, nulls, nans }) => {
        const type = fields.find(({ id }) => id === fieldId)!.type as string;
        return {
          lower: lower && decodeValue(type, lower),
          upper: upper && decodeValue(type, upper),
          nulls,
          nans,
        };
      }),
    );
  }

  it('have exact counts and bounds', async () => {
    const table = rig.table(
      shapeOf(
        'f float8',
        'z float4',
        's text',
        'd numeric(30,2)',
        'u uuid',
        'day date',
        'at timestamp',
        'b bool',
        'l int4[]',
      ),
    );
    const [low, high] = ['0', 'f'].map((digit) => [8, 4, 4, 4, 12].map((n) => digit.repeat(n)).join('-'));
    await table.copy([
      ['NaN', '0', 'a'.repeat(20), '-0.05', high!, '0300-06-01 BC', '1969-12-31 23:59:59.999999', 't', '{1}'],
      ['-Infinity', '-0', 'é'.repeat(20), '3', low!, '12000-01-01', '2000-01-01 00:00:00', 'f', null],
      ['0.1', null, null, '-7', null, null, null, null, '{NULL}'],
    ]);
    expect(await boundsOf(table)).toEqual([
      [
        { lower: -Infinity, upper: undefined, nulls: 0, nans: 1 },
        { lower: -0, upper: 0, nulls: 1, nans: 0 },
        { lower: 'a'.repeat(16), upper: `${'é'.repeat(15)}ê`, nulls: 1 },
        { lower: -700n, upper: 300n, nulls: 0 },
        { lower: undefined, upper: undefined, nulls: 1 },
        { lower: Date.UTC(-299, 5, 1) / 86_400_000, upper: Date.UTC(12000, 0, 1) / 86_400_000, nulls: 1 },
        { lower: -1n, upper: 946_684_800_000_000n, nulls: 1 },
        { lower: false, upper: true, nulls: 1 },
      ],
    ]);
  });

  it('have bounds that hold over several row groups', async () => {
    const table = rig.table(shapeOf('id int4 key', 's text', 'n int4', 'd numeric(30,2)', 'pad text'));
    const pad = 'x'.repeat(4100);
    const rows = Array.from({ length: 4200 }, (_, id): Cell[] =>
      id < 4096
        ? [id, 'm', 9, 9, pad]
        : [id, id % 2 ? 'é'.repeat(300) : 'b', id % 2 ? 10 : -1, id % 2 ? 10 : -1, pad],
    );
    await table.copy(rows);
    const [, text, integer, decimal] = (await boundsOf(table))[0]!;
    expect([integer, decimal]).toMatchObject([
      { lower: -1, upper: 10 },
      { lower: -100n, upper: 1000n },
    ]);
    expect([undefined, 'b']).toContain(text!.lower);
    expect([undefined, `${'é'.repeat(15)}ê`]).toContain(text!.upper);
  });

  it('are sorted, and hold no more than batch_size', async () => {
    const table = rig.table(shapeOf('id int4 key'), {}, rig.sink({ maxRecordsPerFile: 2 }));
    await table.commit([5, 3, 1, 4, 2].map((id) => ['I', id]));
    const ranges = (await boundsOf(table)).map(([id]) => [id!.lower, id!.upper]);
    expect(ranges.sort()).toEqual([
      [1, 2],
      [3, 4],
      [5, 5],
    ]);
  });

  it('come close to the target size', async () => {
    const table = rig.table(shapeOf('id int4 key', 'v text'), { target_file_bytes: 40_000 });
    await table.copy(
      Array.from({ length: 6000 }, (_, id) => [id, createHash('sha256').update(`${id}`).digest('hex')]),
    );
    const sizes = (await table.files()).map(({ file }) => file.bytes).sort((a, b) => b - a);
    expect(sizes.length).toBeGreaterThan(3);
    for (const size of sizes.slice(0, -1)) expect(Math.abs(size - 40_000)).toBeLessThan(8000);
  });
});

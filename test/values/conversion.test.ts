import fc from 'fast-check';
import pg from 'pg';
import { beforeAll, describe, expect, test } from 'vitest';
import { literal } from '../../src/batch/duckdb-sql.js';
import type { PgType } from '../../src/batch/shape.js';
import { convert } from '../../src/lake/values/conversion.js';
import { duckType } from '../../src/lake/values/duckdb-types.js';
import { rescuedCount, rescuedObject, rescuedText } from '../../src/lake/values/rescued.js';
import type { ValueType } from '../../src/lake/model/value-type.js';
import { arrayOf, builtin, Spooling } from './spooling.js';

let spooling: Spooling;
beforeAll(async () => void (spooling = await Spooling.start()));

const sqlArray = (values: (string | null)[]) =>
  `ARRAY[${values.map((value) => (value === null ? 'NULL' : pg.escapeLiteral(value))).join(', ')}]::text[]`;
const rowsOf = (values: (string | null)[], type: string) =>
  `SELECT n, t::${type} AS v FROM unnest(${sqlArray(values)}) WITH ORDINALITY u(t, n)`;

/** Each value as `show` renders its conversion in DuckDB, and whether it is rescued. */
async function converted(
  rows: string,
  source: PgType,
  target: ValueType,
  show = (v: string) => `${v}::VARCHAR`,
) {
  const spool = await spooling.copy(rows, [builtin('int8'), source]);
  const { value, inexact = 'false' } = convert('c2', source, target);
  const result = await spooling.select(
    `${show(`(${value})`)}, ${inexact}, typeof(${value})`,
    spool,
    'ORDER BY c1::INT',
  );
  const [[expectedType]] = (await spooling.select(`typeof(NULL::${duckType(target)})`, spool)) as [[string]];
  expect(result[0]![2]).toBe(expectedType);
  return result.map((row) => row.slice(0, 2));
}

async function judged(rows: string, value: string, inexact: string) {
  const text = `SELECT (${value})::text, coalesce(${inexact}, false) FROM (${rows}) r ORDER BY n`;
  return (await spooling.postgres.query({ text, rowMode: 'array' })).rows;
}

const digits = (maxLength: number) => fc.string({ unit: fc.constantFrom(...'0001459999'), maxLength });
const numerics = fc
  .tuple(fc.constantFrom('', '-'), digits(40), digits(42), fc.nat(40), fc.nat(42))
  .map(([sign, whole, fraction, a, b]) => `${sign}0${whole.slice(0, a)}.${fraction.slice(0, b)}`);
const nines = Array.from({ length: 39 }, (_, n) => `0${'9'.repeat(n)}.${'9'.repeat(40 - n)}`);

describe('as Postgres judges it', () => {
  test.each([
    [38, 9],
    [38, 0],
    [38, 18],
    [38, 30],
    [38, 38],
    [20, 17],
    [19, 2],
    [18, 3],
    [4, 4],
    [1, 0],
  ])(
    'any numeric becomes the nearest decimal(%i, %i), and is rescued unless equal',
    async (precision, scale) => {
      const special = ['NaN', 'Infinity', '-Infinity', null, '0', '1e45', '3e-30', '2.500', '-0.0000000001'];
      const sample = fc.sample(numerics, 400);
      const rows = rowsOf([...special, ...nines, ...nines.map((n) => `-${n}`), ...sample], 'numeric');
      const largest = `0${'9'.repeat(precision - scale)}.${'9'.repeat(scale)}`;
      const nearest = `CASE WHEN v <> 'NaN' THEN round(greatest(-${largest}, least(${largest}, v)), ${scale}) END`;
      const withZero = (v: string) => `regexp_replace(${v}::VARCHAR, '^(-?)\\.', '\\10.')`;
      expect(await converted(rows, builtin('numeric'), `decimal(${precision}, ${scale})`, withZero)).toEqual(
        await judged(rows, nearest, `${nearest} IS DISTINCT FROM v`),
      );
    },
  );

  test('any numeric becomes the nearest long', async () => {
    const edges = [
      '9223372036854775807',
      '9223372036854775808',
      '-9223372036854775808',
      '-9223372036854775809',
    ];
    const rows = rowsOf([...edges, 'NaN', '7.000', '0.5', '-2.5', ...fc.sample(numerics, 300)], 'numeric');
    const nearest = `CASE WHEN v <> 'NaN' THEN round(greatest(${edges[2]}, least(${edges[0]}, v))) END`;
    expect(await converted(rows, builtin('numeric'), 'long')).toEqual(
      await judged(rows, nearest, `${nearest} IS DISTINCT FROM v`),
    );
  });

  test.each([
    ['float4', 'float', fc.float(), 'readFloatBE'],
    ['float4', 'double', fc.float(), 'readFloatBE'],
    ['float8', 'double', fc.double(), 'readDoubleBE'],
  ] as const)('%s keeps every bit as a %s', async (type, target, numbers, read) => {
    const special = ['NaN', 'Infinity', '-Infinity', '-0', '1e-45', '7.038531e-26', '3.4028235e38'];
    const rows = rowsOf([...special, ...fc.sample<number>(numbers, 1000).map(String)], type);
    const bits = await judged(rows, `encode(${type}send(v), 'hex')`, 'false');
    const parse = (text: unknown) => Number(String(text).replace('inf', 'Infinity'));
    const values = await converted(rows, builtin(type), target, (v) => `${v}::DOUBLE::VARCHAR`);
    expect(values.map(([value, rescued]) => [parse(value), rescued])).toEqual(
      bits.map(([hex]) => [Buffer.from(hex, 'hex')[read](), false]),
    );
  });

  test('every date keeps its day', async () => {
    const days = fc.sample(fc.oneof(fc.integer({ min: -2440588, max: 3000000 }), fc.nat(2145042905)), 1000);
    const rows = `SELECT n, date '1970-01-01' + d AS v
      FROM unnest(ARRAY[-2440588, 2145042905, -719163, -719162, -719469, ${days}]) WITH ORDINALITY u(d, n)`;
    expect(
      await converted(rows, builtin('date'), 'date', (v) => `(${v} - DATE '1970-01-01')::VARCHAR`),
    ).toEqual(await judged(rows, "v - date '1970-01-01'", 'false'));
  });

  test.each(['timestamp', 'timestamptz'])(
    'every %s that fits in 64 bits keeps its microsecond',
    async (type) => {
      const moment = fc
        .tuple(
          fc.oneof(fc.integer({ min: 1, max: 4712 }), fc.integer({ min: 1, max: 294246 })),
          fc.nat(999999),
          fc.boolean(),
        )
        .map(([year, micros, bc]) => {
          const era = bc && year <= 4712 ? ' BC' : '';
          return `${String(year).padStart(4, '0')}-0${1 + (micros % 9)}-28 23:59:59.${micros}+05:41:16${era}`;
        });
      const rows = rowsOf(
        ['0001-02-29 BC', '1582-10-10', '1969-12-31 23:59:59.999999', null, ...fc.sample(moment, 1000)],
        type,
      );
      const micros = `(v::date - date '1970-01-01') * 86400000000 + (extract(epoch FROM v::time) * 1e6)::int8`;
      expect(await converted(rows, builtin(type), type, (v) => `epoch_us(${v})::VARCHAR`)).toEqual(
        await judged(rows, micros, 'false'),
      );
    },
  );

  test.each([0, 2, 3])('money with %i fraction digits keeps its minor units', async (scale) => {
    const rows = rowsOf(
      ['-0.07', '7654321.09', null, '92233720368547758.07', '-92233720368547758.08'],
      'money',
    );
    const expected = await judged(
      rows,
      `round(v::numeric * 100 / 10::numeric ^ ${scale}, ${scale})`,
      'false',
    );
    expect(await converted(rows, builtin('money', scale), `decimal(19, ${scale})`)).toEqual(expected);
    expect(await converted(rows, builtin('money', scale), 'string')).toEqual(expected);
  });

  test('any text array keeps its elements', async () => {
    const unit = fc.constantFrom('NULL', 'null', ...'"\\{},; \n\t[]:=é😀a');
    const arrays = fc.sample(fc.array(fc.option(fc.string({ unit, maxLength: 4 })), { maxLength: 5 }), 1000);
    const rows = `VALUES ${arrays.map((array, n) => `(${n}, ${sqlArray(array)})`).join(', ')}`;
    const list = { type: 'list', element: 'string' } as const;
    expect(await converted(rows, arrayOf(builtin('text')), list, (v) => v)).toEqual(
      arrays.map((a) => [a, false]),
    );
  });
});

const list = (element: ValueType, required = false): ValueType => ({
  type: 'list',
  element,
  'element-required': required,
});
const RESCUED = true;

/** Postgres type, Iceberg type, then the input, what the column gets and whether the text is rescued. */
const CASES: [string, ValueType, ...[string, string | null, boolean?][]][] = [
  ['date', 'date', ['infinity', '9999-12-31', RESCUED], ['-infinity', '0001-01-01', RESCUED]],
  [
    'timestamp',
    'timestamp',
    ['infinity', '9999-12-31 23:59:59.999999', RESCUED],
    ['-infinity', '0001-01-01 00:00:00', RESCUED],
    ['294276-06-01', '294247-01-10 04:00:54.775806', RESCUED],
    ['294247-01-10 04:00:54.775806', '294247-01-10 04:00:54.775806'],
  ],
  [
    'timestamptz',
    'date',
    ['2030-01-02 00:00+00', '2030-01-02'],
    ['2030-01-02 00:01+00', '2030-01-02', RESCUED],
  ],
  ['date', 'timestamp', ['0300-06-01 BC', '0300-06-01 (BC) 00:00:00'], ['5874897-12-31', null, RESCUED]],
  [
    'time',
    'time',
    ['24:00', '23:59:59.999999', RESCUED],
    ['00:00', '00:00:00'],
    ['01:02:03.000004', '01:02:03.000004'],
  ],
  ['timetz', 'time', ['06:15+00', '06:15:00'], ['06:15-03:30', '06:15:00', RESCUED]],
  ['int8', 'int', ['-2147483648', '-2147483648'], ['2147483648', '2147483647', RESCUED]],
  [
    'int8',
    'double',
    ['9007199254740992', '9007199254740992.0'],
    ['9007199254740993', '9007199254740992.0', RESCUED],
  ],
  ['int8', 'decimal(20, 1)', ['-9223372036854775808', '-9223372036854775808.0']],
  ['oid', 'long', ['4294967295', '4294967295']],
  [
    'float8',
    'float',
    ['0.5', '0.5'],
    ['1e300', '3.4028235e+38', RESCUED],
    ['1e-300', '0.0', RESCUED],
    ['NaN', 'nan'],
  ],
  [
    'float8',
    'decimal(30, 6)',
    ['1e20', '100000000000000000000.000000'],
    ['1.5e-5', '0.000015'],
    ['1e-9', '0.000000', RESCUED],
  ],
  ['numeric', 'double', ['0.10', '0.1'], ['0.12345678901234567890', '0.12345678901234568', RESCUED]],
  ['bytea', 'binary', ['\\x', ''], ['\\x005c41', '\\x00\\x5CA']],
  [
    'text',
    'int',
    ['12', '12'],
    ['1e3', '1000'],
    ['1.5', '2', RESCUED],
    ['0x10', null, RESCUED],
    ['1_0', null, RESCUED],
    ['', null, RESCUED],
  ],
  [
    'text',
    'decimal(38, 9)',
    ['-', null, RESCUED],
    ['', null, RESCUED],
    ['1.2.3', null, RESCUED],
    ['007.50', '7.500000000'],
  ],
  ['text', 'boolean', ['true', 'true'], ['0', 'false'], ['maybe', null, RESCUED]],
  [
    'text',
    'uuid',
    ['A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'],
    ['a0', null, RESCUED],
  ],
  [
    'text',
    'timestamptz',
    ['2030-01-02T03:04:05.678+02:00', '2030-01-02 01:04:05.678+00'],
    ['2030-01-02T03:04Z', '2030-01-02 03:04:00+00'],
    ['2030-01-02', '2030-01-02 00:00:00+00'],
    ['2030-01-02T03:04:05.1234561Z', '2030-01-02 03:04:05.123456+00', RESCUED],
    ['2030-02-30', null, RESCUED],
    ['epoch', null, RESCUED],
  ],
  [
    'int4[]',
    list('int'),
    ['{{5,6},{7,NULL}}', null, RESCUED],
    ['{}', '[]'],
    ['[4:5]={8,9}', '[8, 9]', RESCUED],
    ['{NULL}', '[NULL]'],
    ['[0:0][1:1]={{1}}', null, RESCUED],
  ],
  ['int4[]', list('long', true), ['{1}', '[1]'], ['{1,NULL}', null, RESCUED]],
  ['numeric[]', list('decimal(4, 1)'), ['{1.5,NULL}', '[1.5, NULL]'], ['{1,NaN}', '[1.0, NULL]', RESCUED]],
  ['bytea[]', list('binary'), ['{"\\\\x41",NULL}', '[A, NULL]']],
  ['timestamp[]', list('timestamp'), ['{"0300-06-01 BC"}', "['0300-06-01 (BC) 00:00:00']"]],
  [
    'jsonb',
    list('long'),
    ['[1, null, 9007199254740993]', '[1, NULL, 9007199254740993]'],
    ['["x"]', '[NULL]', RESCUED],
    ['{}', null, RESCUED],
  ],
  [
    'text',
    {
      type: 'struct',
      fields: [
        { name: 'a/"b', type: 'int', required: true },
        { name: 'c', type: list('decimal(38, 20)') },
      ],
    },
    ['{"a/\\"b": 1, "c": [0.5]}', `{'a/"b': 1, 'c': [0.50000000000000000000]}`],
    ['{"a/\\"b": 1, "c": [0.12345678901234567891]}', `{'a/"b': 1, 'c': [0.12345678901234568000]}`, RESCUED],
    ['{"c": []}', null, RESCUED],
    ['{not json', null, RESCUED],
  ],
  [
    'json',
    { type: 'map', key: 'string', value: 'int' },
    ['{"a": 1, "b": null}', '{a=1, b=NULL}'],
    ['{"a": 1, "a": 2}', null, RESCUED],
  ],
];

const pgType = (name: string) => (name.endsWith('[]') ? arrayOf(builtin(name.slice(0, -2))) : builtin(name));

test.each(CASES)('%s as %j', async (type, target, ...cases) => {
  const rows = rowsOf([...cases.map(([input]) => input), null], type);
  expect(await converted(rows, pgType(type), target)).toEqual([
    ...cases.map(([, value, rescued = false]) => [value, rescued]),
    [null, false],
  ]);
});

test('no text makes a conversion fail, and none becomes NULL without being rescued', async () => {
  const unit = fc.constantFrom(
    '2030-01-02',
    '24:00',
    'Infinity',
    ' BC',
    '9'.repeat(20),
    ...'{}[]",:.-+e019T\\ ',
  );
  const rows = rowsOf(fc.sample(fc.string({ unit, maxLength: 6 }), 1500), 'text');
  for (const target of new Set([...CASES.map(([, type]) => type), 'fixed[2]', 'timestamp_ns'])) {
    const results = await converted(rows, builtin('text'), target, (v) => `${v} IS NULL`);
    expect(
      results.filter(([missing, rescued]) => missing && !rescued),
      JSON.stringify(target),
    ).toEqual([]);
  }
});

test('rescued texts are found again under any column name', async () => {
  const names = ['a"b', 'a/b', '$.x', '~1', '*', '0', 'größe\n'];
  const spool = await spooling.copy("VALUES (E'x\"\\\\\\n\\x01'), (NULL)", [builtin('text')]);
  const rescued = rescuedObject(names.map((name) => ({ name, text: `c1 || ${literal(name)}` })));
  const lookUps = names.map((name) => rescuedText(`(${rescued})`, name));
  const [some, none] = await spooling.select(
    [rescued, rescuedCount(rescued), ...lookUps].join(),
    spool,
    'ORDER BY c1',
  );
  const texts = names.map((name) => `x"\\\n\x01${name}`);
  expect(JSON.parse(some![0] as string)).toEqual(
    Object.fromEntries(names.map((name, i) => [name, texts[i]])),
  );
  expect(some!.slice(1)).toEqual([String(names.length), ...texts]);
  expect(none).toEqual([null, '0', ...names.map(() => null)]);
});

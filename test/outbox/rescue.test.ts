import { pino } from 'pino';
import { describe, expect, test } from 'vitest';
import { RescueWarnings } from '../../src/lake/commit/rescue-warnings.js';
import { runCliOk } from '../support/cli.js';
import { Rig } from './rig.js';

/** A column's type, a payload's value, and the nearest value as DuckDB prints it. */
const MISFITS = [
  ['decimal(12,2)', '1e20', '9999999999.99'],
  ['decimal(12,2)', '"-1e20"', '-9999999999.99'],
  ['decimal(12,2)', '0.005', '0.01'],
  ['int', '3000000000', '2147483647'],
  ['long', '1.00000000000000000001', '1'],
  ['float', '1e50', '3.4028235e+38'],
  ['double', '1e-400', '0.0'],
  ['date', '"2030-01-02T03:00:00Z"', '2030-01-02'],
  ['time', '"01:02:03.0000001"', '01:02:03'],
  ['timestamp', '"2030-01-02T03:04:05.0000001"', '2030-01-02 03:04:05'],
  ['list<decimal(12,2)>', '[1, 1e20]', '[1.00, 9999999999.99]'],
  ['list<long>', '[1.00000000000000000001]', '[1]'],
  ['list<double>', '[0.12345678901234567890123]', '[0.12345678901234568]'],
  ['list<uuid>', '["seven"]', '[NULL]'],
] as const;

const column_types = Object.fromEntries(MISFITS.map(([type], at) => [`c${at}`, type]));
const row = `{"id": 1, ${MISFITS.map(([, value], at) => `"c${at}": ${value}`).join()}}`;
const envelope = `{"op": "c", "after": ${row}}`;

const rescuedCount = (rig: Rig) => rig.db.value('SELECT rescued_values::int FROM tide.relay_pipeline_status');

describe('a payload value that its column cannot hold', () => {
  test.each([
    ['a plain message', row, {}],
    ['an envelope', envelope, { wire_format: 'debezium' }],
    ['a mirror', envelope, { mode: 'mirror', key: ['id'] }],
  ])('is rescued, counted and warned of in %s', async (_, payload, config) => {
    const rig = await Rig.create({ column_types, ...config });
    await rig.publish(payload);
    const { output } = await runCliOk(['run', '--once'], { db: rig.db });

    const names = Object.keys(column_types);
    expect(await rig.select(names.map((name) => `${name}::VARCHAR`).join())).toEqual([
      MISFITS.map(([, , nearest]) => nearest),
    ]);
    expect(await rig.select('json_keys(_rescued)')).toEqual([[names]]);
    expect(await rescuedCount(rig)).toBe(MISFITS.length);
    expect(output).toMatch(/warn.*Values did not fit their columns in default\.events/i);
    expect(output).not.toContain('3000000000');
  });

  test("is rescued or set aside when it is an envelope's own ts_ms", async () => {
    const rig = await Rig.create({ wire_format: 'debezium' });
    for (const time of ['7', '1e20', '"yesterday"'])
      await rig.publish(`{"op": "c", "after": {}, "ts_ms": ${time}}`);
    await rig.deliver();
    expect(await rig.select('ts_ms, _rescued')).toEqual([
      ['7', null],
      ['9223372036854775807', '{"ts_ms":"100000000000000000000"}'],
    ]);
    expect(await rig.deadLetters()).toMatchObject([{ outbox_id: 3 }]);
  });

  test("is set aside in somebody else's table, where a float may only round", async () => {
    const rig = await Rig.create();
    const longs = { type: 'list', 'element-id': 9, element: 'long', 'element-required': false } as const;
    await rig.createTable({ f: 'float', d: 'double', longs });
    const misfits = ['"f": 1e50', '"f": 1e-60', '"d": -1e400', '"longs": [1.00000000000000000001]'];
    for (const field of [...misfits, '"f": 0.1234567891, "d": "-Infinity"', '"f": 0.00, "d": "NaN"'])
      await rig.publish(`{${field}}`);
    await rig.deliver();
    expect(await rig.select('f::VARCHAR, d::VARCHAR')).toEqual([
      ['0.0', 'nan'],
      ['0.12345679', '-inf'],
    ]);
    expect(await rig.deadLetters()).toMatchObject(misfits.map((_, at) => ({ outbox_id: at + 1 })));
  });
});

test('the numbers of a list keep every digit', async () => {
  const rig = await Rig.create({ column_types: { longs: 'list<long>', texts: 'list<string>' } });
  await rig.publish(
    '{"longs": [9007199254740993.0], "texts": [0.12345678901234567890123, {"id": 12345678901234567890, "x": 1.5}]}',
  );
  await rig.deliver();
  expect(await rig.select('longs, texts')).toEqual([
    [['9007199254740993'], ['0.12345678901234567890123', '{"x":1.5,"id":12345678901234567890}']],
  ]);
  expect(await rescuedCount(rig)).toBe(0);
});

test('a table that rescues values in every commit is warned of every ten minutes, with all of them counted', () => {
  const logged: unknown[] = [];
  const warnings = new RescueWarnings(pino({}, { write: (line) => logged.push(JSON.parse(line)) }));
  for (let minute = 0; minute < 15; minute++) warnings.note('a', 'lake.a', 2, minute * 60_000);
  warnings.note('b', 'lake.b', 0);
  expect(logged).toMatchObject([
    { table: 'a', values: 2 },
    { table: 'a', values: 20 },
  ]);
});

import { beforeAll, describe, expect, it } from 'vitest';
import { currentSchema } from '../../sinks/iceberg/format/metadata.js';
import type { Field } from '../../src/lake/model/fields.js';
import { Rig, type FedTable } from './rig.js';
import { shapeOf } from './spools.js';

let rig: Rig;
beforeAll(async () => void (rig = await Rig.start()));

const simple = shapeOf('id int4 key', 'v text');
const needsCopy = { kind: 'needs-copy' };
const refusal = (words: string) => ({ kind: 'table', message: expect.stringContaining(words) as string });

function createForeign(table: FedTable, fields: Field[], properties = {}) {
  return rig.catalog.create(table.id, { schema: { type: 'struct', 'schema-id': 0, fields }, properties });
}

describe("a mirror's schema", () => {
  it('follows additions, drops, swapped names, widening and nullability in place', async () => {
    const table = rig.table(shapeOf('id int4 key', 'a text required', 'b text', 'gone int4', 'n int4[]'));
    await table.copy([
      [1, 'a1', 'b1', 7, '{1}'],
      [2, 'a2', 'b2', 8, '{2}'],
    ]);
    const early = rig.spools.changes(table.shape, [['I', 3, 'a3', 'b3', 9, '{3}']]);
    table.shape = shapeOf('id int8 key', 'b text', 'a text', null, 'n int8[]', 'gone text');
    const late = rig.spools.changes(table.shape, [
      ['D', 1],
      ['I', 5_000_000_000, null, 'x', '{4}', 'new'],
    ]);
    await table.commit([], { spools: [early, late] });
    expect(await table.fields()).toEqual([
      '1 id long!',
      '2 b string',
      '3 a string',
      '5 n list<long>',
      '7 gone string',
    ]);
    expect(await table.rows('id, b, a, n[1], gone')).toEqual([
      [2, 'a2', 'b2', 2, null],
      [3, 'a3', 'b3', 3, null],
      [5_000_000_000, null, 'x', 4, 'new'],
    ]);
  });

  it('needs a copy for another type, and shows the old column until that copy is committed', async () => {
    const table = rig.table(shapeOf('id int4 key', 'qty int4'));
    await table.copy([[1, 3]]);
    table.shape = shapeOf('id int8 key', 'qty text');
    await expect(table.commit([])).rejects.toMatchObject(needsCopy);
    const copy = await table.stage([[1, '30']], [[2, 'many']]);
    expect(await table.rows()).toEqual([[1, 3]]);
    await table.commit([], { copy });
    expect(await table.fields()).toEqual(['1 id long!', '3 qty string']);
    expect(await table.rows()).toEqual([
      [1, '30'],
      [2, 'many'],
    ]);
  });

  it("matches a replaced table's columns by name", async () => {
    const table = rig.table(simple);
    await table.copy([[1, 'a']]);
    table.shape = shapeOf('v text', 'id int4 key');
    await table.copy([['b', 2]]);
    await table.commit([['U', 'c', 2]]);
    expect(await table.fields()).toEqual(['2 v string', '1 id int!']);
    expect(await table.rows()).toEqual([['c', 2]]);
  });

  it('drops the columns of a copy that was never committed', async () => {
    const table = rig.table(shapeOf('id int4 key', 'old text'));
    await table.stage([[1, 'a']]);
    table.shape = shapeOf('id int4 key', null, 'new int4');
    await table.copy([[1, 2]]);
    expect(await table.fields()).toEqual(['1 id int!', '3 new int']);
  });

  it('gains _rescued from one piece of a copy, and a column before the commit', async () => {
    const table = rig.table(shapeOf('id int4 key', 'd numeric(9,3) required'));
    const copy = await table.stage([[1, '7.125']], [[2, 'NaN']]);
    table.shape = shapeOf('id int4 key', 'd numeric(9,3) required', 'late text');
    expect(await table.commit([['I', 3, '1', 'x']], { copy })).toBe(1);
    expect(await table.fields()).toEqual([
      '1 id int!',
      '2 d decimal(9,3)',
      '4 late string',
      '3 _rescued string',
    ]);
    expect(await table.rows()).toEqual([
      [1, '7.125', null, null],
      [2, null, null, '{"d":"NaN"}'],
      [3, '1.000', 'x', null],
    ]);
  });

  it('keeps a default in the schema in v3', async () => {
    const v3 = rig.table(shapeOf('a text'), { format_version: 3 });
    await v3.copy([['x'], ['y']]);
    v3.shape = shapeOf('a text', "plan text = it's", 'at timestamptz = 2030-01-02 03:04:05.5+00');
    await v3.commit([['D', 'x', "it's", '2030-01-02 03:04:05.5+00']]);
    expect(await v3.rows('a, plan')).toEqual([['y', "it's"]]);
    const { fields } = currentSchema((await v3.load()).metadata);
    expect(fields[2]!['initial-default']).toBe('2030-01-02T03:04:05.5+00:00');
  });

  it('tells apart names that differ only in case, and keeps odd ones', async () => {
    const table = rig.table(
      shapeOf('Id int4 key', 'id int4', '_rescued text', 'x"y.z text', 'file_row_number int4'),
    );
    await table.copy([
      [1, 2, 'a', 'b', 9],
      [3, 4, 'c', 'd', 9],
    ]);
    await table.commit([['D', 3]]);
    expect(await table.fields()).toEqual([
      '1 Id int!',
      '2 id_2 int',
      '3 _rescued_2 string',
      '4 x"y.z string',
      '5 file_row_number int',
    ]);
    expect(await table.rows()).toEqual([[1, 2, 'a', 'b', 9]]);
  });
});

describe("somebody else's table", () => {
  const fields = [
    { id: 10, name: 'note', required: false, type: 'string' },
    { id: 20, name: 'V', required: true, type: 'string' },
    { id: 30, name: 'id', required: true, type: 'long' },
  ];

  it('is adopted with its own ids, types, required columns and properties', async () => {
    const table = rig.table(simple);
    await createForeign(table, fields, { team: 'finance' });
    await table.copy([
      [1, 'a'],
      [2, 'b'],
    ]);
    await table.commit([['U', 1, 'c']]);
    expect(await table.fields()).toEqual(['10 note string', '20 V string!', '30 id long!']);
    expect(await table.rows()).toEqual([
      [null, 'b', 2],
      [null, 'c', 1],
    ]);
    expect((await table.load()).metadata.properties).toMatchObject({
      team: 'finance',
      'tideberg.owner': 'here/test',
    });
  });

  it('is refused if it requires a column that the source lacks', async () => {
    const table = rig.table(shapeOf('id int4 key'));
    await createForeign(table, fields);
    await expect(table.commit([['I', 1]])).rejects.toMatchObject(refusal('requires the column V'));
    expect(await table.stored()).toEqual([]);
  });

  it('is refused to a mirror if it has rows, and to any pipeline but its owner', async () => {
    const table = rig.table(simple);
    await table.copy([[1, 'theirs']]);
    await expect(rig.sink({ owner: 'there/test' }).open(table.source)).rejects.toMatchObject(
      refusal('another database'),
    );

    const removals = ['tideberg.owner'];
    await rig.catalog.commit({
      table: await table.load(),
      requirements: [],
      updates: [{ action: 'remove-properties', removals }],
    });
    table.sink = rig.sink();
    await expect(table.sink.open(table.source)).rejects.toMatchObject(refusal('is not empty'));
    await expect(table.copy([[2, 'ours']])).rejects.toMatchObject(refusal('is not empty'));
    expect(await table.rows()).toEqual([[1, 'theirs']]);
  });
});

describe('two source tables', () => {
  it('never share a destination, whichever is opened first', async () => {
    const [holder, other] = [rig.table(simple, { table: 'shared' }), rig.table(simple, { table: 'shared' })];
    await holder.copy([[1, 'a']]);
    await expect(holder.sink.open(other.source)).rejects.toMatchObject(refusal('would both go'));
    await expect(other.sink.open(other.source)).rejects.toMatchObject(refusal('already holds'));
    expect(await other.sink.open(holder.source)).toMatchObject({ checkpoint: { position: holder.position } });
  });

  it('never get names that differ only in case', async () => {
    const [upper, lower] = [rig.table(simple, { table: 'Orders' }), rig.table(simple, { table: 'orders' })];
    await upper.sink.open(upper.source);
    await expect(upper.sink.open(lower.source)).rejects.toMatchObject(refusal('would both go'));
  });
});

it('keeps a table inside the warehouse whatever its name', async () => {
  const table = rig.table(simple, { table: "../../it's [*]" });
  await table.copy([
    [1, 'a'],
    [2, 'b'],
  ]);
  await table.commit([['D', 1]]);
  expect(await table.rows()).toEqual([[2, 'b']]);
  const { location } = (await table.load()).metadata;
  expect(location.replace(`file://${rig.warehouse}`, '')).toMatch(/^\/public\/\w[\w.-]*$/);
});

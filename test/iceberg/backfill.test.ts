import { copyFileSync } from 'node:fs';
import { pino } from 'pino';
import { beforeAll, describe, expect, it } from 'vitest';
import { icebergFormat } from '../../sinks/iceberg/table-format.js';
import { commitOf } from '../../sinks/iceberg/table/iceberg-table.js';
import { produceSnapshot } from '../../sinks/iceberg/table/snapshot-producer.js';
import { TableFiles } from '../../sinks/iceberg/table/table-files.js';
import type { Engine } from '../../src/batch/engine.js';
import type { Shape } from '../../src/batch/shape.js';
import { maintainNow } from '../../src/lake/maintain/maintain-now.js';
import { unlockedTable } from '../../src/lake/maintain/unlocked-table.js';
import { missedBackfill, NO_BACKFILL } from '../../src/lake/model/backfill.js';
import { tempDir } from '../support/cleanup.js';
import { eventually } from '../support/wait-for.js';
import { backfilled, restart, stalledSink } from './backfill-rig.js';
import { type FedTable, Rig } from './rig.js';
import { type Cell, shapeOf, UNCHANGED } from './spools.js';

let rig: Rig;
beforeAll(async () => void (rig = await Rig.start()));

const simple = shapeOf('id int4 key', 'v text');
const withPlan = shapeOf('id int4 key', 'v text', 'plan text = free');
const TWO_ROWS = [
  [1, 'a'],
  [2, 'b'],
];

async function stalled(shape: Shape, rows: Cell[][], settings = {}): Promise<FedTable> {
  const table = rig.table(shape, settings, stalledSink(rig));
  await table.copy(rows);
  return table;
}

async function finish(table: FedTable): Promise<void> {
  await restart(table, rig.sink());
  await backfilled(table);
}

function alter(table: FedTable, ...columns: (string | null)[]): Promise<number> {
  table.shape = shapeOf(...columns);
  return table.commit([]);
}

async function reconcile(table: FedTable, rows: Cell[][]): Promise<void> {
  const { sink, source, shape } = table;
  const piece = await sink.stage(source, shape, rig.spools.rows(shape, rows), '1/F', { reconcile: {} });
  await table.commit([], { copy: { shape, pieces: [piece], reconciles: true } });
}

/** An engine that has something happen once its first background work is done, and before that work is committed. */
function interrupted(meanwhile: () => Promise<unknown>): Engine {
  const waiting = [meanwhile];
  const run: Engine['run'] = async (work, options) => {
    const result = await rig.engine.run(work, options);
    if (options?.background) await waiting.pop()?.();
    return result;
  };
  return Object.assign(Object.create(rig.engine) as Engine, { run });
}

async function maintainElsewhere({ source }: FedTable, engine = rig.engine): Promise<number> {
  const table = (await unlockedTable(icebergFormat(rig.catalog), source, 'here/test'))!;
  const { signal } = new AbortController();
  const context = {
    engine,
    cacheDir: tempDir(),
    log: pino({ enabled: false }),
    signal,
    fence: async () => {},
  };
  return (await maintainNow(table, 'on', context)).filesRewritten;
}

const paths = async (table: FedTable) => (await table.files()).map(({ file }) => file.path);

/** Replaces the files under other names, as another engine's compaction does. */
async function compactElsewhere(table: FedTable): Promise<void> {
  const loaded = await table.load();
  const remove = (await table.files()).map(({ file }) => file);
  const add = remove.map((file, index) => {
    const path = file.path.replace(/[^/]*$/, `theirs-${index}.parquet`);
    copyFileSync(loaded.store.localPath(file.path)!, loaded.store.localPath(path)!);
    return { ...file, path };
  });
  const change = { add, remove, operation: 'replace' } as const;
  const { updates } = await produceSnapshot(new TableFiles(loaded.store), loaded.metadata, change);
  await rig.catalog.commit(commitOf(loaded, updates));
}

describe('a new column with a default', () => {
  it.each([{}, { format_version: 3, column_defaults: false }])(
    'stays hidden until every file has it, and then takes its place, with %j',
    async (settings) => {
      const table = await stalled(simple, TWO_ROWS, settings);
      table.shape = shapeOf('id int4 key', 'v text', 'plan text = free', 'later int4');
      await table.commit([
        ['U', 2, 'B', UNCHANGED, 7],
        ['I', 3, 'c', null, null],
      ]);
      expect(table.sink.backfillOf(table.source)).toMatchObject({ columns: ['plan'] });
      expect(await table.fields()).toEqual(['1 id int!', '2 v string', '4 later int']);
      await eventually(() => expect(table.sink.backfillOf(table.source)?.failure?.kind).toBe('unavailable'));

      await finish(table);
      expect(await table.rows()).toEqual([
        [1, 'a', 'free', null],
        [2, 'B', 'free', 7],
        [3, 'c', null, null],
      ]);
      const { metadata } = await table.load();
      expect(metadata.snapshots.at(-1)!['schema-id']).toBe(metadata['current-schema-id']);
    },
  );

  it('may be one that no schema can hold, in a table without a key', async () => {
    const table = await stalled(shapeOf('a text'), [['x'], ['y']], { format_version: 3 });
    await alter(table, 'a text', 'tags text[] = {}', 'f float8 = NaN', 'd numeric(5,2) = NaN');
    await table.commit([['D', 'x', '{}', 'NaN', 'NaN']]);
    await finish(table);
    expect(await table.rows()).toEqual([['y', [], 'NaN', null, '{"d":"NaN"}']]);
    await table.commit([['D', 'y', '{}', 'NaN', 'NaN']]);
    expect(await table.rows()).toEqual([]);
  });

  it('has its stand-ins spelled out', async () => {
    const table = await stalled({ ...simple, standIns: true }, [[1, 'a']], { format_version: 3 });
    table.shape = { ...shapeOf('id int4 key', 'v text', 's text = \u{10FE81}'), standIns: true };
    await table.commit([['I', 2, 'b', '\u{10FE81}']]);
    await finish(table);
    expect(await table.rows('_rescued')).toEqual([['{"s":"\\\\x81"}'], ['{"s":"\\\\x81"}']]);
  });

  it('can be followed by another, and be renamed, widened or dropped meanwhile', async () => {
    const table = await stalled(shapeOf('id int4 key'), [[1]]);
    table.shape = shapeOf('id int4 key', 'n int4 = 5', 'gone numeric(5,2) = NaN');
    await table.commit([['I', 2, 6, 'NaN']]);
    table.shape = shapeOf('id int4 key', 'm int8 = 5', null, 'd numeric(5,2) = NaN');
    await table.commit([['I', 3, 5_000_000_000, '1.00']]);
    await alter(table, 'id int4 key', 'm int8 = 5', null, 'gone numeric(5,2) = NaN');
    await finish(table);
    expect(await table.rows('id, m, gone, _rescued')).toEqual([
      [1, 5, null, '{"gone":"NaN"}'],
      [2, 6, null, '{"gone":"NaN"}'],
      [3, 5_000_000_000, '1.00', null],
    ]);
  });

  it('keeps the changes that are delivered while its files are rewritten', async () => {
    const deliver = () =>
      table.commit([
        ['D', 1],
        ['U', 2, 'b', 'paid'],
      ]);
    const table = await stalled(simple, [...TWO_ROWS, [3, 'c']]);
    await restart(table, rig.sink({ engine: interrupted(deliver) }));
    table.shape = withPlan;
    await table.commit([]);
    await backfilled(table);
    expect(await table.rows()).toEqual([
      [2, 'b', 'paid'],
      [3, 'c', 'free'],
    ]);
  });

  it('is shown at once by a commit that leaves no old file', async () => {
    for (const end of [
      (table: FedTable) => table.commit([['I', 1, 'a', 'x']], { truncate: true }),
      (table: FedTable) => table.copy([[1, 'a', 'x']]),
      (table: FedTable) => reconcile(table, [[1, 'a', 'x']]),
    ]) {
      const table = await stalled(simple, TWO_ROWS);
      table.shape = withPlan;
      await table.commit([]);
      await end(table);
      expect(table.sink.backfillOf(table.source)).toBeUndefined();
      expect(await table.rows()).toEqual([[1, 'a', 'x']]);
    }
  });

  it('reaches the pieces of a copy that were staged before it', async () => {
    const table = rig.table(simple);
    const copy = await table.stage(TWO_ROWS);
    table.shape = withPlan;
    await table.commit([['U', 2, 'b', 'paid']], { copy });
    await backfilled(table);
    expect(await table.rows('plan')).toEqual([['free'], ['paid']]);
  });

  it('lets a reconciled copy keep the stored rows, and may be in its key and partitioning', async () => {
    const table = await stalled(simple, TWO_ROWS);
    const [stored] = await paths(table);
    table.shape = shapeOf('id int8 key', 'v text', 'plan text key = free');
    table.source.settings.partition_by = ['plan'];
    await reconcile(table, [
      [1, 'a', 'free'],
      [2, 'b', 'paid'],
    ]);
    expect(await paths(table)).toContain(stored);
    await table.commit([['I', 1, 'c', 'paid']]);
    await finish(table);
    await table.commit([['U', 1, 'A', 'free']]);
    expect(await table.rows()).toEqual([
      [1, 'A', 'free'],
      [1, 'c', 'paid'],
      [2, 'b', 'paid'],
    ]);
    expect((await table.files()).map(({ file }) => file.partition)).toContainEqual(['free']);
  });
});

describe('the keys of _rescued', () => {
  it('follow swapped and dropped names, and only files that have some are rewritten', async () => {
    const number = (name: string) => `${name} numeric(5,2)`;
    const table = await stalled(shapeOf('id int4 key', number('a'), 'b/~" date', number('c')), [
      [0, 1, null, 1],
    ]);
    const [plain] = await paths(table);
    await table.commit([
      ['I', 1, 'NaN', 'infinity', 'NaN'],
      ['I', 2, 1, null, 'NaN'],
      ['I', 3, 'NaN', null, 1],
    ]);
    table.shape = shapeOf('id int4 key', number('b/~"'), 'a date');
    await table.commit([['U', 3, UNCHANGED, null]]);
    expect(table.sink.backfillOf(table.source)).toMatchObject({ columns: ['_rescued'] });
    await alter(table, 'id int4 key', number('c'), 'a date');
    await finish(table);
    expect(await table.rows('id, _rescued')).toEqual([
      [0, null],
      [1, '{"c":"NaN","a":"infinity"}'],
      [2, null],
      [3, '{"c":"NaN"}'],
    ]);
    expect(await paths(table)).toContain(plain);
  });
});

describe('a compaction by another process of ours', () => {
  it('is given up if a backfill began meanwhile, and otherwise takes part in it', async () => {
    const table = await stalled(simple, [[1, 'a']]);
    await table.commit([['I', 2, 'b']]);
    table.shape = withPlan;
    const deliver = () => table.commit([['I', 3, 'c', 'paid']]);
    expect(await maintainElsewhere(table, interrupted(deliver))).toBe(0);
    expect(await maintainElsewhere(table)).toBe(3);
    const compacted = await paths(table);
    await finish(table);
    expect(await paths(table)).toEqual(compacted);
    expect(await table.rows('plan')).toEqual([['free'], ['free'], ['paid']]);
  });
});

describe("another engine's compaction", () => {
  it('during a backfill asks for a copy, which mends the table', async () => {
    const table = await stalled(simple, TWO_ROWS);
    table.shape = withPlan;
    await table.commit([['I', 3, 'c', 'paid']]);
    await compactElsewhere(table);
    await restart(table, rig.sink());
    await eventually(() => expect(table.sink.backfillOf(table.source)?.failure?.kind).toBe('needs-copy'));
    await expect(table.commit([['I', 4, 'd', null]])).rejects.toMatchObject({ kind: 'needs-copy' });

    await reconcile(table, [
      [1, 'a', 'free'],
      [3, 'c', 'paid'],
    ]);
    expect(table.sink.backfillOf(table.source)).toBeUndefined();
    expect(await table.rows('plan')).toEqual([['free'], ['paid']]);
  });

  it('that began before a backfill ended and landed afterwards is known by its sequence numbers', () => {
    const file = { path: 'theirs.parquet', records: 1, bytes: 1, specId: 0, partition: [], addedAt: 9 };
    const missed = (sequenceNumber: number) =>
      missedBackfill({ ...file, sequenceNumber }, { ...NO_BACKFILL, generation: 1, endedAt: 7 });
    expect([6, 7].map(missed)).toEqual([true, false]);
  });

  it('after a backfill does no harm', async () => {
    const table = await stalled(simple, TWO_ROWS);
    table.shape = withPlan;
    await table.commit([]);
    await finish(table);
    await compactElsewhere(table);
    await table.commit([['D', 1]]);
    expect(await table.rows()).toEqual([[2, 'b', 'free']]);
  });
});

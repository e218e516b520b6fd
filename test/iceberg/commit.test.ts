import { rmSync } from 'node:fs';
import { beforeAll, describe, expect, it } from 'vitest';
import type { TableCommit } from '../../sinks/iceberg/catalogs/catalog.js';
import type { TableUpdate } from '../../sinks/iceberg/format/changes.js';
import { currentSnapshot } from '../../sinks/iceberg/format/metadata.js';
import { newFileUrl } from '../../sinks/iceberg/format/file-names.js';
import { produceSnapshot, type SnapshotChange } from '../../sinks/iceberg/table/snapshot-producer.js';
import { TableFiles } from '../../sinks/iceberg/table/table-files.js';
import { TidebergError, type ErrorKind } from '../../src/errors.js';
import { Rig, type FedTable } from './rig.js';
import { shapeOf } from './spools.js';

let rig: Rig;
beforeAll(async () => void (rig = await Rig.start()));

const simple = shapeOf('id int4 key', 'v text');
const fault = (kind: ErrorKind) => new TidebergError(kind, 'injected');

async function filled(): Promise<FedTable> {
  const table = rig.table(simple);
  await table.copy([
    [1, 'a'],
    [2, 'b'],
  ]);
  return table;
}

/** The table's next commits go through these in turn, and the later ones straight to the catalog. */
function intercept(table: FedTable, ...steps: ((commit: TableCommit) => Promise<never>)[]): void {
  table.sink = rig.sink({}, { commit: (commit) => steps.shift()?.(commit) ?? rig.catalog.commit(commit) });
}

async function alter(table: FedTable, updates: TableUpdate[]): Promise<void> {
  await rig.catalog.commit({ table: await table.load(), requirements: [], updates });
}

async function foreignSnapshot(table: FedTable, change: SnapshotChange): Promise<void> {
  const { metadata, store } = await table.load();
  await alter(table, (await produceSnapshot(new TableFiles(store), metadata, change)).updates);
}

async function drop(table: FedTable): Promise<void> {
  await rig.db.query('DELETE FROM tide.iceberg_tables WHERE table_name = $1', [table.id.name]);
}

describe('the checkpoint', () => {
  it('is stored with the rows, and outlives the snapshots that hold it', async () => {
    const table = await filled();
    await table.commit([['D', 1]], { checkpoint: { position: '0/A', state: 'more' } });
    const { metadata } = await table.load();
    expect(currentSnapshot(metadata)!.summary).toMatchObject({ 'tideberg.position': '0/A' });
    await foreignSnapshot(table, { operation: 'replace' });
    await alter(table, [
      { action: 'remove-snapshots', 'snapshot-ids': metadata.snapshots.map((s) => s['snapshot-id']) },
    ]);
    expect(await rig.sink().open(table.source)).toEqual({
      checkpoint: { position: '0/A', state: 'more' },
      destination: table.source.id,
    });
  });

  it('fences a writer that another has overtaken, even by a commit without rows', async () => {
    const table = await filled();
    const [stale, late] = [table.sink, table.batch([['I', 3, 'late']])];
    table.sink = rig.sink();
    await table.commit([]);
    const before = await table.stored();
    await expect(stale.commit([late])).rejects.toMatchObject({ kind: 'fenced' });
    expect(await table.rows('id')).toEqual([[1], [2]]);
    expect(await table.stored()).toEqual(before);
  });
});

describe('a commit', () => {
  it('finds its rows again after another engine has rewritten their file', async () => {
    const table = await filled();
    const { file } = (await table.files())[0]!;
    const { metadata, store } = await table.load();
    const rewritten = { ...file, path: newFileUrl(metadata, 'parquet') };
    await store.write(rewritten.path, await store.read(file.path));
    await foreignSnapshot(table, { operation: 'replace', add: [rewritten], remove: [file] });
    await table.commit([['U', 1, 'new']]);
    expect(await table.rows()).toEqual([
      [1, 'new'],
      [2, 'b'],
    ]);
    expect((await table.stored()).filter((name) => name.endsWith('.parquet'))).toHaveLength(4);
  });

  it.each(['unknown-outcome', 'conflict'] as const)(
    'that landed is not repeated after the answer %s',
    async (kind) => {
      const table = await filled();
      intercept(table, (commit) => rig.catalog.commit(commit).then(() => Promise.reject(fault(kind))));
      await table.commit([['I', 3, 'c']]);
      expect(await table.rows('id')).toEqual([[1], [2], [3]]);
    },
  );

  it('that lands late, during its own retry, has its files and appears once', async () => {
    const table = await filled();
    let delayed: TableCommit;
    intercept(
      table,
      (commit) => ((delayed = commit), Promise.reject(fault('unknown-outcome'))),
      () => rig.catalog.commit(delayed).then(() => Promise.reject(fault('conflict'))),
    );
    await table.commit([
      ['I', 3, 'c'],
      ['D', 1],
    ]);
    expect(await table.rows('id')).toEqual([[2], [3]]);
  });

  it('that stays in doubt loses no file, not even to a discard', async () => {
    const table = await filled();
    const sent: TableCommit[] = [];
    table.sink = rig.sink(
      {},
      { commit: (commit) => (sent.push(commit), Promise.reject(fault('unknown-outcome'))) },
    );
    const copy = await table.stage([
      [5, 'e'],
      [6, 'f'],
    ]);
    await expect(table.commit([['U', 5, 'new']], { copy })).rejects.toMatchObject({
      kind: 'unknown-outcome',
    });
    await table.sink.discard(table.source, copy.pieces);
    await rig.catalog.commit(sent[0]!);
    expect(await table.rows()).toEqual([
      [5, 'new'],
      [6, 'f'],
    ]);
  });

  it('that certainly failed leaves no file', async () => {
    const table = await filled();
    const before = await table.stored();
    intercept(table, () => Promise.reject(fault('denied')));
    await expect(table.commit([['U', 1, 'new']])).rejects.toMatchObject({ kind: 'denied' });
    expect(await table.stored()).toEqual(before);
  });

  it('takes all sound tables in one transaction, and leaves out a faulty one', async () => {
    const transactions: string[][] = [];
    const commitAll = (commits: TableCommit[]) => {
      transactions.push(commits.map(({ table }) => table.id.name));
      return rig.catalog.commitAll!(commits);
    };
    const sink = rig.sink({}, { commitAll });
    const tables = [{}, { partition_by: ['day(missing)'] }, {}].map((settings) =>
      rig.table(simple, settings, sink),
    );
    const outcomes = await sink.commit(tables.map((table) => table.batch([['I', 1, 'a']])));
    expect(outcomes).toMatchObject([
      { committed: true },
      { committed: false, error: { kind: 'table', table: tables[1]!.source.id } },
      { committed: true },
    ]);
    expect(transactions).toEqual([[tables[0]!.id.name, tables[2]!.id.name]]);
  });
});

describe("what happens behind the relay's back", () => {
  const needsCopy = (words: string) => ({
    kind: 'needs-copy',
    message: expect.stringContaining(words) as string,
  });

  it('includes a rollback, which a copy mends', async () => {
    const table = await filled();
    const first = (await table.load()).metadata['current-snapshot-id']!;
    await table.commit([['D', 1]]);
    await alter(table, [
      { action: 'set-snapshot-ref', 'ref-name': 'main', type: 'branch', 'snapshot-id': first },
    ]);
    await expect(table.commit([['I', 3, 'c']])).rejects.toMatchObject(needsCopy('rolled back'));
    expect((await table.sink.open(table.source)).damage).toContain('rolled back');
    await table.copy([[2, 'b']]);
    expect((await table.sink.open(table.source)).damage).toBeUndefined();
  });

  it('includes a change to the rows of a mirror, but not of an archive', async () => {
    const [mirror, archive] = [await filled(), rig.table(simple, { mode: 'append' })];
    await archive.copy([[1, 'a']]);
    for (const table of [mirror, archive]) await foreignSnapshot(table, { replaceAll: true });
    await expect(mirror.commit([['I', 3, 'c']])).rejects.toMatchObject(needsCopy('Another engine changed'));
    await archive.commit([['I', 3, 'c']]);
    expect(await archive.rows()).toEqual([[3, 'c']]);
  });

  it('includes a table that was replaced during a copy, but not one that is merely missing', async () => {
    const table = await filled();
    const copy = await table.stage([[5, 'e']]);
    await drop(table);
    await expect(table.commit([['I', 3, 'c']])).rejects.toMatchObject({
      kind: 'table',
      message: expect.stringContaining('the catalog does not show'),
    });
    await table.stage([[6, 'f']]);
    await expect(table.commit([], { copy })).rejects.toMatchObject(needsCopy('replaced during the copy'));
    await table.copy([[7, 'g']]);
    expect(await table.rows()).toEqual([[7, 'g']]);
  });

  it('includes the loss of a staged file', async () => {
    const table = rig.table(simple);
    const copy = await table.stage([[1, 'a']]);
    const { metadata, store } = await table.load();
    rmSync(store.localPath(`${metadata.location}/data`)!, { recursive: true });
    await expect(table.commit([], { copy })).rejects.toMatchObject(needsCopy('is gone'));
  });
});

it('discards staged pieces, unless they were committed after all', async () => {
  const table = rig.table(simple);
  const [kept, dropped] = [await table.stage([[1, 'a']]), await table.stage([[2, 'b']])];
  table.sink = rig.sink();
  await table.commit([], { copy: kept });
  for (const { pieces } of [kept, dropped]) await table.sink.discard(table.source, pieces);
  expect((await table.stored()).filter((name) => name.endsWith('.parquet'))).toHaveLength(1);
  expect(await table.rows()).toEqual([[1, 'a']]);
});

import { copyFileSync, existsSync, readdirSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { newFileName } from '../../sinks/iceberg/format/file-names.js';
import { commitOf, loadedOf } from '../../sinks/iceberg/table/iceberg-table.js';
import { defer } from '../support/cleanup.js';
import { runCli, runCliOk } from '../support/cli.js';
import { mirroredTable } from './mirrored-table.js';

const HOUR_MS = 3_600_000;

async function update(table, ...updates) {
  const unlocked = await table.unlocked();
  await unlocked.commit(commitOf(loadedOf(await unlocked.load()), updates));
}

function advanceClock(ms) {
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + ms, shouldAdvanceTime: true });
  defer(() => vi.useRealTimers());
}

test("expired snapshots' files outlast running queries, and tagged ones stay for good", async () => {
  const table = await mirroredTable({ format_version: 3 });
  await table.churn(4);
  await table.relay.stop();
  const tagged = (await table.metadata()).snapshots[1]['snapshot-id'];
  await update(table, {
    action: 'set-snapshot-ref',
    'ref-name': 'audit',
    type: 'tag',
    'snapshot-id': tagged,
  });
  const digests = await table.digestsBySnapshot();
  const before = await table.filesIn('data');

  const settings = { max_snapshots: 1 };
  expect(await table.maintain(settings)).toMatchObject({ snapshotsExpired: 4, filesDeleted: 0 });
  expect(await table.filesIn('data')).toEqual(expect.arrayContaining(before));

  advanceClock(2 * HOUR_MS);
  expect((await table.maintain(settings)).filesDeleted).toBeGreaterThan(0);
  const after = await table.digestsBySnapshot();
  expect(Object.keys(after)).toHaveLength(2);
  expect(after[tagged]).toBe(digests[tagged]);
  // The tag's two data files and its Puffin file, and the compacted file.
  expect(await table.filesIn('data')).toHaveLength(4);
  expect(await table.filesIn('metadata/expired')).toEqual([]);
  await table.expectEqual();
});

test("only old, unreferenced files that are provably the table's are orphans", async () => {
  const table = await mirroredTable();
  await table.churn(2);
  await table.relay.stop();
  const metadata = await table.metadata();
  const [data, meta] = [await table.path('data'), await table.path('metadata')];
  const digests = await table.digestsBySnapshot();
  const ours = (folder, extension) => join(folder, newFileName(metadata, extension));
  const otherTable = { ...metadata, 'table-uuid': '00000000-0000-4000-8000-000000000000' };

  const orphans = [
    ours(data, 'parquet'),
    ours(meta, 'manifest.avro'),
    join(meta, '00009-lost.metadata.json'),
  ];
  const foreign = [
    join(data, 'spark-00001.parquet'),
    join(data, newFileName(otherTable, 'parquet')),
    join(meta, '00001-other.metadata.json'),
  ];
  for (const path of [...orphans, ...foreign]) writeFileSync(path, 'x');
  copyFileSync(table.store.localPath(metadata['metadata-log'][0]['metadata-file']), orphans[2]);
  const longAgo = new Date(Date.now() - 100 * HOUR_MS);
  for (const folder of [data, meta])
    for (const name of readdirSync(folder)) utimesSync(join(folder, name), longAgo, longAgo);
  const pausedCopy = ours(data, 'parquet');
  writeFileSync(pausedCopy, 'x');

  const settings = { compaction: false };
  expect((await table.maintain({ ...settings, orphan_grace_seconds: 200 * 3600 })).orphansRemoved).toBe(0);
  await update(table, { action: 'set-properties', updates: { 'gc.enabled': 'false' } });
  expect(await table.maintain({ ...settings, max_snapshots: 1 })).toMatchObject({
    orphansRemoved: 0,
    snapshotsExpired: 0,
  });
  await update(table, { action: 'remove-properties', removals: ['gc.enabled'] });

  advanceClock(96 * HOUR_MS);
  expect((await table.maintain(settings)).orphansRemoved).toBe(3);
  expect([...orphans, ...foreign, pausedCopy].filter(existsSync)).toEqual([...foreign, pausedCopy]);
  expect(await table.digestsBySnapshot()).toEqual(digests);
});

test('a compaction that is held up until its files pass for orphans does not commit them', async () => {
  const table = await mirroredTable();
  await table.churn(2);
  let done;
  async function sweep() {
    await table.churn(1);
    await table.relay.stop();
    advanceClock(96 * HOUR_MS);
    expect((await table.maintain({ compaction: false })).orphansRemoved).toBe(1);
  }
  const heldUp = () => ({ exclusive: (work) => (done ??= sweep()).then(work) });
  await expect(table.maintain({}, heldUp)).rejects.toThrow(/took so long/);
  await table.digestsBySnapshot();
  await table.expectEqual();
});

test('the command only reports in a dry run, and otherwise works beside the relay', async () => {
  const table = await mirroredTable();
  const { db } = table;
  await table.churn(3);
  const before = await table.filesIn('.');
  expect((await runCliOk(['maintain', '--dry-run'], { db })).stdout).toBe(
    'public.items: would compact 4 files into 1\n',
  );
  expect(await table.filesIn('.')).toEqual(before);

  let running = true;
  const maintained = runCliOk(['maintain', 'public.items', '--output', 'json'], { db }).finally(
    () => (running = false),
  );
  while (running) await table.churn(1);
  const [report] = JSON.parse((await maintained).stdout).tables;
  expect(report).toMatchObject({ pipeline: 'items', table: 'public.items', filesWritten: 1 });
  await table.expectEqual();
});

test('the command refuses an unknown name, and a database that is a clone', async () => {
  const table = await mirroredTable();
  const { db } = table;
  await table.churn(1);
  await table.relay.stop();
  await db.query(`UPDATE tide.tide_consumer_offsets
    SET state = jsonb_set(state::jsonb, '{origin}', state::jsonb -> 'origin' || '{"systemId": "1", "addressId": "elsewhere"}')`);
  const before = await table.filesIn('.');
  const { code, output } = await runCli(['maintain', 'items', 'typo'], { db });
  expect(code).toBe(1);
  expect(output).toMatch(/restored copy or clone/);
  expect(output).toMatch(/No pipeline replicates .?"typo/);
  expect(await table.filesIn('.')).toEqual(before);
});

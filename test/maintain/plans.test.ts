import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { CatchUp } from '../../src/lake/maintain/catch-up.js';
import { bytesOf, firstRound, planCompaction } from '../../src/lake/maintain/compaction-plan.js';
import { maintenanceSchema } from '../../src/lake/model/maintenance-config.js';
import { unreachable, witnesses } from '../../sinks/iceberg/clean-up/reachable.js';
import { findExpirable } from '../../sinks/iceberg/clean-up/retention.js';
import { dataFile, deleteFile, ExampleTable } from '../format/example-table.js';

describe('choosing files to compact', () => {
  const policy = {
    targetBytes: 1e8,
    maxRecords: Infinity,
    minInputFiles: 6,
    maxDeletedFraction: 0.1,
    thorough: false,
  };
  const sized = (bytes, more = {}) => ({
    file: dataFile('f', { bytes, records: bytes / 10, ...more }),
    deletes: [],
  });
  const withDeletes = (live, records) => ({ ...live, deletes: [deleteFile('d', live.file, { records })] });

  test('a long trickle leaves few files, and rewrites each byte only a few times', () => {
    let files = [sized(3e7)];
    let [rewritten, mostFiles] = [0, 0];
    for (let commit = 0; commit < 5000; commit++) {
      files.push(sized(5000));
      mostFiles = Math.max(mostFiles, files.length);
      for (const group of planCompaction(files, policy)) {
        const bytes = group.reduce((sum, live) => sum + live.file.bytes, 0);
        files = [...files.filter((live) => !group.includes(live)), sized(bytes)];
        rewritten += bytes;
      }
    }
    expect(mostFiles).toBeLessThanOrEqual(20);
    expect(rewritten / (5000 * 5000)).toBeLessThan(Math.log2(5000));
  });

  test('a full file is rewritten only once enough of it is deleted', () => {
    expect(planCompaction([withDeletes(sized(1e8), 900_000)], policy)).toEqual([]);
    expect(planCompaction([withDeletes(sized(1e8), 1_000_000)], policy)).toHaveLength(1);
  });

  test('no partition and no worn file waits for good when every round finds new small files', () => {
    const worn = withDeletes(sized(1e8, { partition: ['worn'], sequenceNumber: 1 }), 2_000_000);
    let files = [worn];
    for (let round = 2; round < 12; round++) {
      for (let n = 0; n < 250 * 6; n++)
        files.push(sized(5000, { partition: [n % 250], sequenceNumber: round }));
      const groups = firstRound(planCompaction(files, policy), policy);
      const taken = new Set(groups.flat());
      const merged = groups.map((group) =>
        sized(bytesOf(group), { partition: group[0].file.partition, sequenceNumber: round }),
      );
      files = [...files.filter((live) => !taken.has(live)), ...merged];
    }
    expect(files).not.toContain(worn);
    expect(files.length / 250).toBeLessThan(15);
  });

  test('partitions stay apart, and files at the cap on records are full', () => {
    const files = Array.from({ length: 10 }, (_, n) => sized(1000, { partition: [n % 2] }));
    expect(planCompaction(files, policy)).toEqual([]);
    expect(planCompaction(files, { ...policy, thorough: true }).map((group) => group.length)).toEqual([5, 5]);
    expect(planCompaction(files, { ...policy, thorough: true, maxRecords: 100 })).toEqual([]);
  });
});

describe('choosing snapshots to expire', () => {
  /** Snapshots 1 to 10 in a line, one each millisecond up to now, and 11 on no branch. */
  function expired(policy, refs = {}) {
    const snapshot = (id, parent, time) => ({
      'snapshot-id': BigInt(id),
      'parent-snapshot-id': BigInt(parent),
      'timestamp-ms': time,
    });
    const metadata = {
      properties: {},
      snapshots: [...Array.from({ length: 10 }, (_, n) => snapshot(n + 1, n, n + 1)), snapshot(11, 2, 3)],
      refs: { main: { type: 'branch', 'snapshot-id': 10n }, ...refs },
    };
    const found = findExpirable(
      metadata,
      { maxAgeMs: 100, minSnapshots: 1, maxSnapshots: 100, thinned: 0, ...policy },
      10,
    );
    return [...found.snapshots.map((each) => Number(each['snapshot-id'])), ...found.refs];
  }

  test('by age or by count, but never below the minimum', () => {
    expect(expired({})).toEqual([]);
    expect(expired({ maxAgeMs: 6 })).toEqual([1, 2, 3, 11]);
    expect(expired({ maxSnapshots: 7 })).toEqual([1, 2, 3]);
    expect(expired({ maxAgeMs: 0, maxSnapshots: 1, minSnapshots: 8 })).toEqual([1, 2, 11]);
  });

  test('tags and branches keep their snapshots until they lapse themselves', () => {
    const refs = {
      audit: { type: 'tag', 'snapshot-id': 1n },
      lapsed: { type: 'tag', 'snapshot-id': 6n, 'max-ref-age-ms': 2 },
      work: { type: 'branch', 'snapshot-id': 5n, 'min-snapshots-to-keep': 2 },
    };
    expect(expired({ maxAgeMs: 2 }, refs)).toEqual([2, 3, 6, 7, 11, 'lapsed']);
  });
});

describe('choosing files to delete', () => {
  const [first, shared] = [dataFile('first'), dataFile('shared')];
  const mayGo = ({ metadata, files }, expired) =>
    unreachable(
      { metadata, store: files.store },
      [shared.path],
      witnesses(metadata, expired),
      new AbortController().signal,
    );
  const pointAt = (table, name, type, snapshot) =>
    table.update([
      { action: 'set-snapshot-ref', 'ref-name': name, type, 'snapshot-id': snapshot['snapshot-id'] },
    ]);

  test('a snapshot that was rolled back takes no file along that the middle of the history has', async () => {
    const table = new ExampleTable();
    const oldest = await table.commit({ add: [first] });
    const middle = await table.commit({ add: [shared] });
    const undone = await table.commit({ add: [dataFile('undone')] });
    pointAt(table, 'main', 'branch', middle);
    await table.commit({ remove: [shared] });
    expect(await mayGo(table, [undone])).toEqual([]);
    expect(await mayGo(table, [oldest, middle, undone])).toEqual([shared.path]);
  });

  test('a tag keeps its files without making every snapshot worth reading', async () => {
    const table = new ExampleTable();
    const tagged = await table.commit({ add: [shared] });
    pointAt(table, 'audit', 'tag', tagged);
    const expired = [await table.commit({ add: [first] })];
    await table.commit({ remove: [shared] });
    for (const name of 'abcde') await table.commit({ add: [dataFile(name)] });
    expect(await mayGo(table, expired)).toEqual([]);
    expect(witnesses(table.metadata, expired)).toHaveLength(3);
  });
});

test('the manual lists exactly the settings that there are', () => {
  const page = readFileSync(new URL('../../docs/maintenance.md', import.meta.url), 'utf8');
  const listed = page
    .split('## Settings')[1]
    .split('\n## ')[0]
    .matchAll(/^\| `(\w+)`/gm);
  const { shape } = maintenanceSchema.unwrap().options.at(-1);
  expect(Array.from(listed, ([, key]) => key).sort()).toEqual(Object.keys(shape).sort());
});

test('large rewrites wait for the steps of a backlog, but not for good', () => {
  const [step, minute] = [96 * 1024 * 1024, 60_000];
  const catchUp = new CatchUp(0);
  catchUp.noteCommit(1000, minute);
  expect(catchUp.endsAt).toBe(minute);
  const waits = Array.from({ length: 60 }, (_, index) => {
    const now = 2 * minute + 10_000 * index;
    catchUp.noteCommit(step, now);
    return catchUp.endsAt > now;
  });
  expect(waits).toEqual([...Array(30).fill(true), ...Array(30).fill(false)]);
  catchUp.noteCommit(step, 20 * minute);
  expect(catchUp.endsAt).toBeGreaterThan(20 * minute);
});

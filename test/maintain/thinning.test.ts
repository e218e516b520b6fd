import fc from 'fast-check';
import { expect, test } from 'vitest';
import { witnesses } from '../../sinks/iceberg/clean-up/reachable.js';
import { findExpirable, retentionPolicy } from '../../sinks/iceberg/clean-up/retention.js';
import { HISTORY_TAG } from '../../sinks/iceberg/clean-up/thinning.js';
import { ancestry } from '../../sinks/iceberg/format/metadata.js';
import { seriesSummary } from '../../sinks/iceberg/table/snapshot-summary.js';
import { maintenanceSettings } from '../../src/lake/model/maintenance-config.js';
import { runCliOk } from '../support/cli.js';
import { ExampleTable } from '../format/example-table.js';
import { mirroredTable } from './mirrored-table.js';

const HOUR = 3_600_000;

/** Adds a snapshot that has no files on top of `parent`. */
function append(metadata, parent, time, engine = 'tideberg') {
  const summary = { 'engine-name': engine, ...seriesSummary(metadata, parent) };
  const sequence = ++metadata['last-sequence-number'];
  const snapshot = {
    'snapshot-id': BigInt(sequence),
    'parent-snapshot-id': parent?.['snapshot-id'],
    'sequence-number': sequence,
    'timestamp-ms': time,
    summary,
  };
  metadata.snapshots.push(snapshot);
  metadata['current-snapshot-id'] = snapshot['snapshot-id'];
  metadata.refs.main = { type: 'branch', 'snapshot-id': snapshot['snapshot-id'] };
  return snapshot;
}

test('a table that has been busy for a week keeps its last hour whole, and reaches back five days', () => {
  const { metadata } = new ExampleTable();
  const policy = retentionPolicy(metadata, maintenanceSettings('on'));
  const start = Date.UTC(2030, 0, 1);
  let now = start;
  while (now < start + 7 * 24 * HOUR) {
    // A flush every five seconds, and a compaction after every eighth.
    append(metadata, metadata.snapshots.at(-1), (now += 4444));
    if (metadata.snapshots.length <= policy.maxSnapshots) continue;
    const leaving = findExpirable(metadata, { ...policy, maxSnapshots: 900 }, now).snapshots;
    // Only the neighbours of the expired are read. The first rounds have many, as they thin for the first time.
    if (now > start + 24 * HOUR) expect(witnesses(metadata, leaving).length).toBeLessThan(12);
    const gone = new Set(leaving);
    metadata.snapshots = metadata.snapshots.filter((snapshot) => !gone.has(snapshot));
    expect(metadata.snapshots).toHaveLength(900);
    expect(now - ancestry(metadata).at(-1)['timestamp-ms']).toBeGreaterThan(HOUR);
  }
  const ages = metadata.snapshots.map((snapshot) => (now - snapshot['timestamp-ms']) / HOUR);
  const gaps = ages.slice(1).map((age, index) => ({ age, hours: ages[index] - age }));
  expect(ages[0]).toBeGreaterThan(115);
  expect(gaps.filter(({ age, hours }) => hours > (age < 3 ? 1 : 5))).toEqual([]);
});

test('the witnesses have every file that an expired snapshot shares with a retained one', () => {
  const step = fc.record({
    kind: fc.constantFrom('ours', 'ours', 'ours', 'ours', 'ours', 'after a rollback', 'foreign'),
    pick: fc.nat(),
    fate: fc.constantFrom('retained', 'retained', 'expiring', 'gone'),
  });
  const holds = fc.property(fc.array(step, { minLength: 2, maxLength: 20, size: 'max' }), (steps) => {
    const metadata = { 'last-sequence-number': 0, snapshots: [], refs: {} };
    const files = new Map();
    for (const [index, { kind, pick }] of steps.entries()) {
      const parent = metadata.snapshots.at(kind === 'after a rollback' ? pick % (index || 1) : -1);
      const snapshot = append(metadata, parent, index, kind === 'foreign' ? 'spark' : 'tideberg');
      const staying = (files.get(parent) ?? []).filter((file) => (pick + file) % 3 > 0);
      files.set(snapshot, [...staying, kind === 'foreign' ? pick % (index + 1) : index]);
    }
    const fated = (fate) =>
      metadata.snapshots.filter((_, at) => steps.with(-1, { fate: 'retained' })[at].fate === fate);
    const [expiring, retained] = [fated('expiring'), fated('retained')];
    const seen = witnesses({ ...metadata, snapshots: [...expiring, ...retained] }, expiring);
    const sharedWith = (snapshots) =>
      expiring
        .flatMap((each) => files.get(each))
        .filter((file) => snapshots.some((each) => files.get(each).includes(file)));
    expect(sharedWith(seen)).toEqual(sharedWith(retained));
  });
  fc.assert(holds, { numRuns: 3000, seed: 1 });
});

test('thinned snapshots read as they did, are found by time, and go with their tag', async () => {
  const table = await mirroredTable();
  const settings = { max_snapshots: 20, query_grace_seconds: 0 };
  await table.churn(14);
  await table.maintain(settings);
  const before = await table.digestsBySnapshot();
  const [first] = (await table.metadata()).snapshots;
  await table.churn(12);
  await table.maintain(settings);
  await table.churn(4);
  expect((await table.maintain(settings)).filesDeleted).toBeGreaterThan(0);

  const metadata = await table.metadata();
  const thinned = metadata.snapshots.slice(0, -ancestry(metadata).length);
  expect(metadata.snapshots).toHaveLength(20);
  expect(thinned[0]).toEqual(first);
  expect(metadata.refs[HISTORY_TAG]['snapshot-id']).toBe(thinned.at(-1)['snapshot-id']);
  const after = await table.digestsBySnapshot();
  for (const id of Object.keys(before).filter((id) => id in after)) expect(after[id]).toBe(before[id]);

  const asOf = new Date(first['timestamp-ms'] + 1).toISOString();
  const query = ['query', 'SELECT count(*)::int AS n FROM public.items', '--as-of', asOf, '--output', 'json'];
  const { stdout, stderr } = await runCliOk(query, { db: table.db });
  expect(JSON.parse(stdout)).toEqual([{ n: 200 }]);
  expect(stderr).toContain(`read as of ${new Date(first['timestamp-ms']).toISOString()}`);

  await table.maintain({ ...settings, max_snapshot_age_seconds: 0 });
  expect(Object.keys((await table.metadata()).refs)).toEqual(['main']);
  await table.churn(1);
  await table.expectEqual();
});

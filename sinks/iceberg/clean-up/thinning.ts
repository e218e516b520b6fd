// A busy table cannot keep every snapshot for as long as time travel is to reach. So beyond the newest ones it keeps
// a few, ever further apart. They are no longer ancestors of the current snapshot, since their children are gone.
import type { TableUpdate } from '../format/changes.js';
import { ancestry, type Snapshot, type TableMetadata } from '../format/metadata.js';
import { isOwnSnapshot } from '../table/snapshot-summary.js';

/**
 * Names the newest thinned snapshot. Where `main` is the only ref, Iceberg's Java library may take any snapshot that
 * is no ancestor for one that was rolled back. On expiring it, it then deletes the files that it added, even live
 * ones. A second ref makes the library look at what the other snapshots need.
 */
export const HISTORY_TAG = 'tideberg-history';

/** The ancestors of `main`, and then the thinned snapshots before them. Newest first. */
export function mainHistory(metadata: TableMetadata): Snapshot[] {
  const ancestors = ancestry(metadata, metadata.refs.main?.['snapshot-id']);
  const oldest = ancestors.at(-1)?.['sequence-number'] ?? 0;
  const thinned = metadata.snapshots.filter(
    (each) => each['sequence-number'] < oldest && isOwnSnapshot(each),
  );
  return [...ancestors, ...thinned.sort((a, b) => b['sequence-number'] - a['sequence-number'])];
}

/**
 * Chooses `count` of a history's snapshots from `start` on. Each is the last before a round moment: a multiple of a
 * large power of two milliseconds. So later choices agree with this one, and so do those of other tables. The older a
 * snapshot is, the rounder that moment must be. The oldest is always chosen, since time travel ends there.
 */
export function thin(history: Snapshot[], start: number, count: number, now: number): Snapshot[] {
  const worthOf = (index: number) => {
    if (index === history.length - 1) return Infinity;
    const [from, until] = [history[index]!['timestamp-ms'], history[index - 1]?.['timestamp-ms'] ?? now];
    const roundness = 2 ** (BigInt(from) ^ BigInt(until)).toString(2).length;
    return roundness / Math.sqrt(Math.max(1, now - from));
  };
  return history
    .map((snapshot, index) => ({ snapshot, worth: worthOf(index) }))
    .slice(start)
    .filter(({ snapshot }) => isOwnSnapshot(snapshot))
    .sort((a, b) => b.worth - a.worth)
    .slice(0, count)
    .map(({ snapshot }) => snapshot);
}

/** Sets, moves or removes the tag, for the table as it is without these snapshots. */
export function historyTagUpdates(metadata: TableMetadata, leaving: bigint[]): TableUpdate[] {
  const gone = new Set(leaving);
  const after = {
    ...metadata,
    snapshots: metadata.snapshots.filter((each) => !gone.has(each['snapshot-id'])),
  };
  const id = mainHistory(after)[ancestry(after).length]?.['snapshot-id'];
  if (id === metadata.refs[HISTORY_TAG]?.['snapshot-id']) return [];
  if (id === undefined) return [{ action: 'remove-snapshot-ref', 'ref-name': HISTORY_TAG }];
  return [{ action: 'set-snapshot-ref', 'ref-name': HISTORY_TAG, type: 'tag', 'snapshot-id': id }];
}

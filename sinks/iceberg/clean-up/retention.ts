import { ancestry, numberProperty, snapshotById } from '../format/metadata.js';
import type { Snapshot, SnapshotRef, TableMetadata } from '../format/metadata.js';
import type { MaintenanceSettings } from '../../../src/lake/model/maintenance-config.js';

const DEFAULT_MAX_AGE_MS = 5 * 86_400_000;

interface RetentionPolicy {
  maxAgeMs: number;
  minSnapshots: number;
  maxSnapshots: number;
}

export interface Expirable {
  snapshots: Snapshot[];
  /** Tags and branches that have outlived their own `max-ref-age-ms`. */
  refs: string[];
}

export function retentionPolicy(metadata: TableMetadata, settings: MaintenanceSettings): RetentionPolicy {
  const { max_snapshot_age_seconds: seconds, min_snapshots, max_snapshots } = settings;
  const tableAgeMs = numberProperty(metadata, 'history.expire.max-snapshot-age-ms');
  return {
    maxAgeMs: seconds === undefined ? (tableAgeMs ?? DEFAULT_MAX_AGE_MS) : seconds * 1000,
    minSnapshots: min_snapshots ?? numberProperty(metadata, 'history.expire.min-snapshots-to-keep') ?? 1,
    maxSnapshots: max_snapshots,
  };
}

/** The spec's retention policy, and a cap on the count for branches that set no age of their own. */
export function findExpirable(metadata: TableMetadata, policy: RetentionPolicy, now: number): Expirable {
  const ageOf = (snapshot: Snapshot | undefined) => now - (snapshot?.['timestamp-ms'] ?? now);
  const hasLapsed = (name: string, ref: SnapshotRef) => {
    const limit =
      ref['max-ref-age-ms'] ?? numberProperty(metadata, 'history.expire.max-ref-age-ms') ?? Infinity;
    return name !== 'main' && ageOf(snapshotById(metadata, ref['snapshot-id'])) > limit;
  };

  const refs: string[] = [];
  const kept = new Set<bigint>();
  const onBranch = new Set<bigint>();
  for (const [name, ref] of Object.entries(metadata.refs)) {
    if (hasLapsed(name, ref)) {
      refs.push(name);
      continue;
    }
    kept.add(ref['snapshot-id']);
    if (ref.type !== 'branch') continue;
    const ownAgeMs = ref['max-snapshot-age-ms'];
    const most = ownAgeMs === undefined ? policy.maxSnapshots : Infinity;
    const least = ref['min-snapshots-to-keep'] ?? policy.minSnapshots;
    ancestry(metadata, ref['snapshot-id']).forEach((snapshot, newer) => {
      onBranch.add(snapshot['snapshot-id']);
      const isYoung = ageOf(snapshot) <= (ownAgeMs ?? policy.maxAgeMs);
      if (newer < least || (isYoung && newer < most)) kept.add(snapshot['snapshot-id']);
    });
  }
  // A snapshot on no branch may be another engine's staged write, which only age may take away.
  const snapshots = metadata.snapshots.filter((snapshot) => {
    const id = snapshot['snapshot-id'];
    return !kept.has(id) && (onBranch.has(id) || ageOf(snapshot) > policy.maxAgeMs);
  });
  return { snapshots, refs };
}

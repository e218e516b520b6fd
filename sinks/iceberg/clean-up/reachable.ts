import { hasKind } from '../../../src/errors.js';
import type { LoadedTable } from '../catalogs/catalog.js';
import { fileNameOf } from '../format/file-names.js';
import type { Snapshot, TableMetadata } from '../format/metadata.js';
import { isOwnSnapshot } from '../table/snapshot-summary.js';
import { TableFiles } from '../table/table-files.js';

interface WalkOptions {
  signal: AbortSignal;
  /** Manifests that need not be opened. */
  skip?: Set<string>;
  /** For snapshots on their way out, which another engine may be deleting too. */
  tolerateMissing?: boolean;
}

/** The URL of every file that the snapshots need, some more than once. */
export async function* filesOfSnapshots(
  { metadata, store }: LoadedTable,
  snapshots: Snapshot[],
  { signal, skip, tolerateMissing }: WalkOptions,
): AsyncGenerator<string[]> {
  const files = new TableFiles(store);
  const opened = new Set(skip);
  const orNothing = (error: unknown) => {
    if (tolerateMissing && hasKind(error, 'not-found')) return [];
    throw error;
  };
  for (const snapshot of snapshots) {
    signal.throwIfAborted();
    yield [snapshot['manifest-list'], ...statisticsOf(metadata, snapshot)];
    for (const manifest of await files.manifests(snapshot).catch(orNothing)) {
      if (opened.has(manifest.manifest_path)) continue;
      opened.add(manifest.manifest_path);
      const listed = await files.pathsOf(metadata, manifest).catch(orNothing);
      yield [manifest.manifest_path, ...listed];
    }
  }
}

function statisticsOf(metadata: TableMetadata, snapshot: Snapshot): string[] {
  return [...(metadata.statistics ?? []), ...(metadata['partition-statistics'] ?? [])]
    .filter((file) => file['snapshot-id'] === snapshot['snapshot-id'])
    .map((file) => file['statistics-path']);
}

/** The URLs that none of the snapshots needs. Files are compared by name alone, so in doubt a file is kept. */
export async function unreachable(
  state: LoadedTable,
  urls: string[],
  snapshots: Snapshot[],
  signal: AbortSignal,
): Promise<string[]> {
  const names = new Set(urls.map(fileNameOf));
  for await (const reached of filesOfSnapshots(state, snapshots, { signal })) {
    for (const url of reached) names.delete(fileNameOf(url));
    if (names.size === 0) break;
  }
  return urls.filter((url) => names.has(fileNameOf(url)));
}

/**
 * The retained snapshots that must be read before a file of an expired one is deleted. One of ours that is newer than
 * all the expired can be skipped if its parent is retained: we add only new files, so any old file that it has, its
 * parent has too. Another engine may have added any file again, so its snapshots are always read, and so is the current
 * one.
 */
export function witnesses(metadata: TableMetadata, expired: Snapshot[] = []): Snapshot[] {
  const leaving = new Set(expired);
  const retained = metadata.snapshots.filter((snapshot) => !leaving.has(snapshot));
  const ids = new Set<bigint | undefined>(retained.map((snapshot) => snapshot['snapshot-id']));
  const lastExpired = expired.reduce((last, snapshot) => Math.max(last, snapshot['sequence-number']), 0);
  const isSpokenFor = (snapshot: Snapshot) =>
    isOwnSnapshot(snapshot) &&
    snapshot['sequence-number'] > lastExpired &&
    ids.has(snapshot['parent-snapshot-id']) &&
    snapshot['snapshot-id'] !== metadata['current-snapshot-id'];
  return retained.filter((snapshot) => !isSpokenFor(snapshot));
}

/** `gc.enabled = false` says that a table shares its files with another. */
export function mayDeleteFiles(metadata: TableMetadata): boolean {
  return metadata.properties['gc.enabled']?.toLowerCase() !== 'false';
}

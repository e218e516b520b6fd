import { partitionKey } from '../../../src/lake/model/files.js';
import { type ContentFile, isDeletionVector } from '../format/data-file.js';
import type { Snapshot, TableMetadata } from '../format/metadata.js';

const count = (test: (file: ContentFile) => boolean) => (file: ContentFile) => Number(test(file));
const recordsOf = (content: string) => (file: ContentFile) => (file.content === content ? file.records : 0);

/**
 * The measures in a summary, each with the spec's word for its decrease. Those with a total are kept exact, because
 * engines trust them.
 */
const MEASURES = [
  { name: 'data-files', less: 'deleted', total: true, of: count((file) => file.content === 'data') },
  { name: 'records', less: 'deleted', total: true, of: recordsOf('data') },
  { name: 'delete-files', less: 'removed', total: true, of: count((file) => file.content !== 'data') },
  {
    name: 'files-size',
    less: 'removed',
    total: true,
    of: (file: ContentFile) => file.contentBytes ?? file.bytes,
  },
  { name: 'position-deletes', less: 'removed', total: true, of: recordsOf('position-deletes') },
  { name: 'equality-deletes', less: 'removed', total: true, of: recordsOf('equality-deletes') },
  { name: 'dvs', less: 'removed', total: false, of: count(isDeletionVector) },
  {
    name: 'position-delete-files',
    less: 'removed',
    total: false,
    of: count((file) => file.content === 'position-deletes' && !isDeletionVector(file)),
  },
];

const ENGINE = 'tideberg';

export function isOwnSnapshot(snapshot: Snapshot): boolean {
  return snapshot.summary['engine-name'] === ENGINE;
}

const SERIES = 'tideberg.series';

/**
 * A series is an unbroken line of our own commits, and is named by the sequence number of its first. Thinning removes
 * the parents that would show this. The first release's snapshots have none.
 */
export function seriesOf(snapshot: Snapshot): string | undefined {
  return isOwnSnapshot(snapshot) ? snapshot.summary[SERIES] : undefined;
}

/** For the summary of the table's next snapshot. A rollback, or any commit by another engine, begins a new series. */
export function seriesSummary(metadata: TableMetadata, parent: Snapshot | undefined): Record<string, string> {
  const last = metadata['last-sequence-number'];
  const continued = parent?.['sequence-number'] === last ? seriesOf(parent) : undefined;
  return { [SERIES]: continued ?? String(last + 1) };
}

/**
 * The counts for a snapshot's summary. After another engine's snapshot the totals are counted anew, because a missing
 * or wrong one would pass on to every later snapshot.
 */
export async function summarize(
  parent: Snapshot | undefined,
  listParent: () => Promise<ContentFile[]>,
  added: ContentFile[],
  removed: ContentFile[],
): Promise<Record<string, string>> {
  const recounted = parent && isOwnSnapshot(parent) ? undefined : await listParent();
  const summary: Record<string, string> = {};
  for (const { name, less, total, of } of MEASURES) {
    const sum = (files: ContentFile[]) => files.reduce((all, file) => all + of(file), 0);
    const [more, fewer] = [sum(added), sum(removed)];
    if (more > 0) summary[`added-${name}`] = String(more);
    if (fewer > 0) summary[`${less}-${name}`] = String(fewer);
    if (!total) continue;
    const before = recounted ? sum(recounted) : Number(parent?.summary[`total-${name}`]);
    summary[`total-${name}`] = String(before + more - fewer);
  }
  summary['changed-partition-count'] = String(new Set([...added, ...removed].map(partitionKey)).size);
  summary['engine-name'] = ENGINE;
  return summary;
}

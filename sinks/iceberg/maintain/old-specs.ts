/**
 * Rids a table of stranded partition specs. Where we write the metadata file, any new snapshot does that. A REST
 * catalog can only remove a spec whole, so there compaction rewrites its files, and it goes once no snapshot uses it.
 */
import { strandedSpecIds, withVoidsForDroppedColumns } from '../format/stranded-specs.js';
import { produceReplacement } from '../table/snapshot-producer.js';
import { TableFiles } from '../table/table-files.js';
import { commitUpdates, withRetries, type Job } from './job.js';
import type { TableState } from './maintained-table.js';

/** The stranded specs that a new snapshot alone does not mend. */
export function specsToEmpty({ metadata, writesMetadata }: TableState): number[] {
  return strandedSpecIds(writesMetadata ? withVoidsForDroppedColumns(metadata) : metadata);
}

const snapshotMends = (state: TableState) =>
  specsToEmpty(state).length < strandedSpecIds(state.metadata).length;

/** Returns whether it committed. */
export async function mendOldSpecs(job: Job, state: TableState): Promise<boolean> {
  if (job.dryRun) return false;
  if (!snapshotMends(state) && (await unusedSpecs(job, state)).length === 0) return false;
  return withRetries(job, async (now) => {
    if (snapshotMends(now)) {
      const { updates } = await produceReplacement(new TableFiles(now.store), now.metadata, {});
      await commitUpdates(job, now.metadata, updates);
      return true;
    }
    const unused = await unusedSpecs(job, now);
    if (unused.length === 0) return false;
    await commitUpdates(job, now.metadata, [{ action: 'remove-partition-specs', 'spec-ids': unused }]);
    return true;
  });
}

async function unusedSpecs(job: Job, state: TableState): Promise<number[]> {
  const unused = new Set(specsToEmpty(state));
  const files = new TableFiles(state.store);
  for (const snapshot of state.metadata.snapshots) {
    if (unused.size === 0) break;
    job.context.signal.throwIfAborted();
    for (const manifest of await files.manifests(snapshot)) unused.delete(manifest.partition_spec_id);
  }
  return [...unused];
}

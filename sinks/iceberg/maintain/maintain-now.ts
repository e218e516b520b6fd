import { compact } from './compaction.js';
import { maintenanceSettings, type MaintenanceConfig } from './config.js';
import { expireSnapshots } from './expiry.js';
import type { Job, UpkeepContext } from './job.js';
import type { MaintainedTable } from './maintained-table.js';
import { mendOldSpecs } from './old-specs.js';
import { removeOrphans } from './orphans.js';
import { emptyTrash } from './trash.js';

export interface UpkeepReport {
  filesRewritten: number;
  filesWritten: number;
  bytesWritten: number;
  snapshotsExpired: number;
  filesDeleted: number;
  orphansRemoved: number;
}

/** Does all the upkeep of a table at once. Being asked for, it also serves a table marked `external`. */
export async function maintainNow(
  table: MaintainedTable,
  config: MaintenanceConfig,
  context: UpkeepContext,
  dryRun = false,
): Promise<UpkeepReport> {
  const settings = maintenanceSettings(config) ?? maintenanceSettings('on')!;
  const job: Job = { table, settings, context, thorough: true, dryRun };
  const compacted = { filesRewritten: 0, filesWritten: 0, bytesWritten: 0 };
  // Only the files that are there now, or a busy table would keep the command running for good.
  let state = await table.load();
  const newest = state.metadata['last-sequence-number'];
  for (let unfinished = true; unfinished; state = await table.load()) {
    const round = await compact(job, state, { upToSequence: newest });
    compacted.filesRewritten += round.filesRewritten;
    compacted.filesWritten += round.filesWritten;
    compacted.bytesWritten += round.bytesWritten;
    unfinished = round.unfinished;
  }
  const snapshotsExpired = await expireSnapshots(job, state);
  await mendOldSpecs(job, await table.load());
  state = await table.load();
  const { deleted: filesDeleted } = await emptyTrash(job, state);
  return { ...compacted, snapshotsExpired, filesDeleted, orphansRemoved: await removeOrphans(job, state) };
}

import { type MaintenanceConfig, maintenanceSettings } from '../model/maintenance-config.js';
import type { MaintainedTable, MaintenanceContext, MaintenanceJob } from '../model/maintenance-job.js';
import { compact } from './compaction.js';

export interface MaintenanceReport {
  filesRewritten: number;
  filesWritten: number;
  bytesWritten: number;
  snapshotsExpired: number;
  filesDeleted: number;
  orphansRemoved: number;
}

/** Does all the maintenance of a table at once. A person has asked for it, so it also runs where maintenance is `external`. */
export async function maintainNow(
  table: MaintainedTable,
  config: MaintenanceConfig,
  context: MaintenanceContext,
  dryRun = false,
): Promise<MaintenanceReport> {
  const settings = maintenanceSettings(config) ?? maintenanceSettings('on')!;
  const job: MaintenanceJob = { table, settings, context, thorough: true, dryRun };
  const compacted = { filesRewritten: 0, filesWritten: 0, bytesWritten: 0 };
  // Only the files that are there now are compacted. Otherwise a busy table would keep the command running for good.
  let state = await table.load();
  const newest = (await state.liveFiles()).reduce((last, { file }) => Math.max(last, file.sequenceNumber), 0);
  for (let unfinished = true; unfinished; state = await table.load()) {
    const round = await compact(job, state, { upToSequence: newest });
    compacted.filesRewritten += round.filesRewritten;
    compacted.filesWritten += round.filesWritten;
    compacted.bytesWritten += round.bytesWritten;
    unfinished = round.unfinished;
  }
  const { cleanUp } = table;
  const snapshotsExpired = await cleanUp.expireSnapshots(job, state);
  await cleanUp.tidyMetadata(job, await table.load());
  state = await table.load();
  const { deleted: filesDeleted } = await cleanUp.deleteExpiredFiles(job, state);
  return {
    ...compacted,
    snapshotsExpired,
    filesDeleted,
    orphansRemoved: await cleanUp.removeOrphans(job, state),
  };
}

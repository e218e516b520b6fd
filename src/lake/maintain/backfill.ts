import {
  awaitsBackfill,
  type Backfill,
  backfillProperty,
  ended,
  fieldsWithPending,
  isUnderWay,
  readBackfill,
  requireBackfillIntact,
} from '../model/backfill.js';
import { rescuedFieldOf } from '../model/column-map.js';
import { type LiveFile, noFileChanges } from '../model/files.js';
import type { LakeTable } from '../model/lake-table.js';
import type { MaintenanceJob } from '../model/maintenance-job.js';
import { needsCopy } from '../model/needs-copy.js';
import { PROPERTY } from '../model/properties.js';
import { bytesOf, planCompaction } from './compaction-plan.js';
import { policyOf, rewriteRound } from './compaction.js';
import { commitFenced, withRetries } from './job.js';

/**
 * Rewrites some of the files that await the table's backfill, or ends it if none is left. `report` is told the share of
 * the table's bytes that needs no rewriting.
 */
export async function advanceBackfill(
  job: MaintenanceJob,
  report: (progress: number) => void,
): Promise<void> {
  const state = await job.table.load();
  const backfill = readBackfill(state);
  if (!isUnderWay(backfill)) return;
  const { live, waiting } = await survey(state, backfill);
  report(waiting.length > 0 ? 1 - bytesOf(waiting) / bytesOf(live) : 1);
  if (waiting.length === 0) return withRetries(job, (now) => endBackfill(job, now));

  const rewritable = new Set((await state.rewritableFiles()).map(({ file }) => file.path));
  const stuck = waiting.find(({ file }) => !rewritable.has(file.path));
  if (stuck) throw needsCopy(`A backfill cannot rewrite ${stuck.file.path}`);
  const outdated = waiting.map(({ file, deletes }) => ({ file: { ...file, outdated: true }, deletes }));
  const policy = policyOf(job, state);
  await rewriteRound(job, state, planCompaction(outdated, policy), policy);
}

async function survey(table: LakeTable, backfill: Backfill): Promise<Record<'live' | 'waiting', LiveFile[]>> {
  const rescued = rescuedFieldOf(table);
  const live = await table.liveFiles({ statisticsOf: backfill.renames.length > 0 ? rescued?.id : undefined });
  requireBackfillIntact(
    live.map(({ file }) => file),
    backfill,
  );
  return { live, waiting: live.filter(({ file }) => awaitsBackfill(file, backfill, rescued)) };
}

/** Shows the pending fields, unless the table has changed so that some file lacks one. */
async function endBackfill(job: MaintenanceJob, table: LakeTable): Promise<void> {
  const backfill = readBackfill(table);
  if (!isUnderWay(backfill) || job.table.isBeingCompared?.()) return;
  if ((await survey(table, backfill)).waiting.length > 0) return;
  const fields = fieldsWithPending(table, backfill);
  const key = table.keyFieldIds.flatMap((id) => fields.filter((field) => field.id === id));
  const prepared = await table.prepareCompaction(noFileChanges(), {
    planned: table.plan({ fields, key, settings: job.table.settings() }),
    properties: { [PROPERTY.backfill]: backfillProperty(table, ended(backfill)) },
  });
  await commitFenced(job, prepared);
  job.context.log.info({ table: job.table.name }, 'Finished a backfill');
}

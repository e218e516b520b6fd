import { isDeepStrictEqual } from 'node:util';
import type { CopyJob } from '../copy/job.js';
import { parseLsn } from '../lsn.js';
import type { Progress } from './offset-row.js';
import { afterUpgrade, sameCatalogRows } from '../schema/catalog-rows.js';
import { standingOf } from './continuity.js';
import { contentDigest, settingsDigest, type TransactionMark } from './checkpoint-state.js';
import type { TrackedTable } from './tracked-table.js';

interface ResumeFacts {
  progress: Progress;
  /** Changes that came after the stored position have not been passed over yet. */
  streamAtStart: boolean;
  /** Those last transactions of commits without a record that the slot has shown. */
  foundInSlot: TransactionMark[];
  /** A copy that an earlier run left. */
  job: CopyJob | undefined;
}

/** Judges a table's checkpoint: the table streams on, finishes its copy, is copied, or stops. */
export function resume(table: TrackedTable, facts: ResumeFacts): void {
  const { checkpoint, state, damage } = table.lake!;
  const { progress, job } = facts;
  if (job && canResume(table, job, facts)) {
    table.resumeCopy(job);
    table.consented = true;
    return;
  }
  if (!checkpoint) return table.copy(undefined);
  if (!state) return table.lakeChanged('its checkpoint cannot be read');

  table.layout = state.layout;
  if (state.contentDigest !== contentDigest(table.source.settings)) return table.copy('its settings changed');
  if (damage) return table.lakeChanged(damage);
  const current = table.plan?.layout;
  const standing = standingOf({ position: checkpoint.position, state }, progress.placeOf(table.source), {
    transaction: facts.foundInSlot.some((found) => isDeepStrictEqual(found, state.lastTransaction)),
    layout: !current || sameCatalogRows(state.layout, current),
  });
  if (standing.is === 'set-back') return table.lakeChanged(standing.reason);
  if (standing.is === 'missing-changes') return table.fallOutOfStep(standing.reason);
  if (!facts.streamAtStart) return table.fallOutOfStep(table.gap ?? 'it was out of the pipeline for a time');
  if (table.consented) return table.copy('a resync was asked for');

  const { carried } = standing;
  if (carried?.upgraded) table.layout = current ? afterUpgrade(state.layout, current) : state.layout;
  else table.earlier = state.earlier;
  table.stream(carried);
}

function canResume(table: TrackedTable, job: CopyJob, { progress, streamAtStart }: ResumeFacts): boolean {
  const { plan } = job;
  const mergesByKey = !table.isLog && plan.layout.key.length > 0;
  return (
    streamAtStart &&
    (mergesByKey || job.remaining.length === 0) &&
    plan.generation === progress.generation &&
    parseLsn(plan.from) >= progress.position &&
    plan.expected === table.lake!.checkpoint?.position &&
    plan.settingsDigest === settingsDigest(table.source.settings) &&
    table.resyncs.every((id) => plan.resyncs.includes(id)) &&
    isDeepStrictEqual(plan.layout, table.plan?.layout)
  );
}

import { isDeepStrictEqual } from 'node:util';
import type { CopyJob } from '../copy/job.js';
import type { TransactionFingerprint } from '../decode/fingerprint.js';
import { parseLsn } from '../lsn.js';
import { afterUpgrade, sameCatalogRows } from '../schema/catalog-rows.js';
import { contentDigest, settingsDigest } from './checkpoint-state.js';
import { checkContinuity } from './continuity.js';
import type { OffsetRow } from './offset-row.js';
import type { TrackedTable } from './tracked-table.js';

interface ResumeFacts {
  offsetRow: OffsetRow;
  /** Whether the stream is still at the stored position, so that none of the table's changes have been skipped. */
  streamAtStart: boolean;
  /** For commits that this database has no record of: their last transactions, if the slot holds them. */
  foundInSlot: TransactionFingerprint[];
  /** A copy that an earlier run left. */
  job: CopyJob | undefined;
}

/** Decides from its checkpoint what a `new` table does: stream on, finish its copy, be copied, or stop. */
export function resume(table: TrackedTable, facts: ResumeFacts): void {
  const { checkpoint, checkpointState: state, damage } = table.lake!;
  const { offsetRow, job } = facts;
  if (job && canResume(table, job, facts)) return table.resumeCopy(job);
  if (!checkpoint) return table.waitForCopy(undefined);
  if (!state) return table.lakeChanged('its checkpoint cannot be read');

  table.redefine(state.layout);
  if (state.contentDigest !== contentDigest(table.source.settings))
    return table.waitForCopy('its settings changed');
  if (damage) return table.lakeChanged(damage);
  const current = table.plan?.definition;
  const continuity = checkContinuity(
    { position: checkpoint.position, state },
    offsetRow.storedPositionOf(table.source),
    {
      transaction: facts.foundInSlot.some((found) => isDeepStrictEqual(found, state.lastTransaction)),
      definition: !current || sameCatalogRows(state.layout, current),
    },
  );
  if (continuity.is === 'set-back') return table.lakeChanged(continuity.reason);
  if (continuity.is === 'missing-changes') return table.fallOutOfStep(continuity.reason);
  if (!facts.streamAtStart) return table.fallOutOfStep(table.gap ?? 'it was out of the pipeline for a time');
  if (table.copyRequested) return table.waitForCopy('a resync was asked for');

  const { carried } = continuity;
  if (carried?.upgraded) table.redefine(current ? afterUpgrade(state.layout, current) : state.layout);
  else table.redefine(state.layout, state.earlier);
  table.stream(carried);
}

/** copy/job.ts explains why only a mirror with a key may read pieces under a second snapshot. */
function canResume(table: TrackedTable, job: CopyJob, { offsetRow, streamAtStart }: ResumeFacts): boolean {
  const { plan } = job;
  const mergesByKey = !table.isLogTable && job.definition.key.length > 0;
  return (
    streamAtStart &&
    (mergesByKey || job.remaining.length === 0) &&
    plan.generation === offsetRow.generation &&
    parseLsn(plan.from) >= offsetRow.position &&
    plan.expected === table.lake!.checkpoint?.position &&
    plan.settingsDigest === settingsDigest(table.source.settings) &&
    table.resyncs.every((id) => plan.resyncs.includes(id)) &&
    isDeepStrictEqual(job.definition, table.plan?.definition)
  );
}

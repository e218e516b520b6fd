import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { backoffMs } from '../../backoff.js';
import type { BackfillState } from '../../batch/sink.js';
import { messageOf, TidebergError } from '../../errors.js';
import { columnsOf, isUnderWay, NO_BACKFILL, readBackfill } from '../model/backfill.js';
import type { LakeTable } from '../model/lake-table.js';
import { type MaintenanceConfig, maintenanceSettings } from '../model/maintenance-config.js';
import type { MaintainedTable, MaintenanceContext, MaintenanceJob } from '../model/maintenance-job.js';
import { advanceBackfill } from './backfill.js';
import { sharingTurns } from './turns.js';

/** Tables take turns round by round, so a small one never waits for a large one to finish. */
const PARALLEL_ROUNDS = 2;
const PARALLEL_COMMITS = 8;
const PAUSE_MS = 250;
const FAILURE_BACKOFF = { firstMs: 500, longestMs: 60_000 };

export interface BackfilledTable {
  /** The state that was last seen. */
  readonly loaded: LakeTable | undefined;
  forMaintenance(): MaintainedTable;
}

interface BackfillRun {
  progress: number;
  failure?: TidebergError;
  /** Counts the copies that have landed. A failure says nothing about a table that was copied since. */
  copies: number;
  /** Ends the wait after a failure. */
  wake?: AbortController;
  finished?: Promise<void>;
}

/** Sees a pipeline's backfills through. They are part of delivery, so no setting of maintenance holds them back. */
export class Backfiller {
  private readonly runs = new Map<BackfilledTable, BackfillRun>();
  private readonly stop = new AbortController();
  private readonly limits = { work: pLimit(PARALLEL_ROUNDS), commits: pLimit(PARALLEL_COMMITS) };
  private readonly job: Omit<MaintenanceJob, 'table'>;

  constructor(config: MaintenanceConfig, pipeline: MaintenanceContext) {
    const signal = AbortSignal.any([pipeline.signal, this.stop.signal]);
    // Each table that is being worked on listens.
    setMaxListeners(0, signal);
    this.job = {
      settings: maintenanceSettings(config) ?? maintenanceSettings('on')!,
      context: { ...pipeline, fence: () => pipeline.fence(), signal },
      thorough: false,
      dryRun: false,
    };
  }

  /** To be called when a table has been claimed, and after each commit to it. */
  watch(table: BackfilledTable, { copied = false } = {}): void {
    const known = this.runs.get(table);
    if (known && copied) {
      known.copies++;
      known.failure = undefined;
      known.wake?.abort();
    }
    if (known || !isUnderWay(backfillOf(table))) return;
    const run: BackfillRun = { progress: 0, copies: 0 };
    this.runs.set(table, run);
    run.finished = this.seeThrough(table, run);
  }

  stateOf(table: BackfilledTable): BackfillState | undefined {
    const run = this.runs.get(table);
    const columns = run ? columnsOf(backfillOf(table)) : [];
    return columns.length > 0 ? { columns, progress: run!.progress, failure: run!.failure } : undefined;
  }

  async close(): Promise<void> {
    this.stop.abort();
    for (const { finished } of [...this.runs.values()]) await finished;
  }

  private async seeThrough(table: BackfilledTable, run: BackfillRun): Promise<void> {
    const { signal, log } = this.job.context;
    const pause = (ms: number) => {
      run.wake = new AbortController();
      const options = { signal: AbortSignal.any([signal, run.wake.signal]) };
      return sleep(ms, undefined, options).catch(() => undefined);
    };
    for (let failures = 0; !signal.aborted && isUnderWay(backfillOf(table));) {
      const maintained = table.forMaintenance();
      const { copies } = run;
      try {
        if (maintained.isBeingCompared?.()) {
          await pause(PAUSE_MS);
          continue;
        }
        await sharingTurns(this.limits, maintained, async (shared) => {
          signal.throwIfAborted();
          await advanceBackfill({ ...this.job, table: shared }, (progress) => (run.progress = progress));
        });
        [failures, run.failure] = [0, undefined];
      } catch (error) {
        if (signal.aborted || run.copies !== copies) continue;
        run.failure =
          error instanceof TidebergError
            ? error
            : new TidebergError('table', messageOf(error), { cause: error });
        log.warn(
          { table: maintained.name, remedy: run.failure.remedy },
          `A backfill failed: ${messageOf(error)}`,
        );
        await pause(backoffMs(FAILURE_BACKOFF, ++failures));
      }
    }
    this.runs.delete(table);
  }
}

function backfillOf({ loaded }: BackfilledTable) {
  try {
    return loaded ? readBackfill(loaded) : NO_BACKFILL;
  } catch {
    // The table's next delivery reports the altered property.
    return NO_BACKFILL;
  }
}

import { setTimeout as sleep } from 'node:timers/promises';
import { backoffMs } from '../../../src/backoff.js';
import type { SinkContext } from '../../../src/batch/sink.js';
import { hasKind } from '../../../src/errors.js';
import type { TableUpdate } from '../format/changes.js';
import type { TableMetadata } from '../format/metadata.js';
import { requirementsFor } from '../format/requirements.js';
import type { MaintenanceSettings } from './config.js';
import type { MaintainedTable, TableState } from './maintained-table.js';

export type UpkeepContext = Pick<
  SinkContext,
  'engine' | 'cacheDir' | 'log' | 'signal' | 'fence' | 'maxRecordsPerFile'
>;

/** Upkeep of one table. */
export interface Job {
  table: MaintainedTable;
  settings: MaintenanceSettings;
  context: UpkeepContext;
  /** Does all that can be done, where a relay waits until enough has gathered to be worth a commit. */
  thorough: boolean;
  /** Only counts. */
  dryRun: boolean;
}

const ATTEMPTS = 30;
const CONFLICT_BACKOFF = { firstMs: 250, longestMs: 250, jitter: 1 };

/**
 * Runs an attempt under the table's lock and on its newest state, again after each conflict. The pause is short
 * and does not grow: against a busy table, the chance lies in the gap between two commits.
 */
export async function withRetries<T>(job: Job, attempt: (state: TableState) => Promise<T>): Promise<T> {
  for (let tried = 1; ; tried++) {
    try {
      return await job.table.exclusive(async () => attempt(await job.table.load()));
    } catch (error) {
      if (!hasKind(error, 'conflict') || tried === ATTEMPTS) throw error;
    }
    await sleep(backoffMs(CONFLICT_BACKOFF, tried), undefined, { signal: job.context.signal });
  }
}

export async function commitUpdates(job: Job, base: TableMetadata, updates: TableUpdate[]): Promise<void> {
  job.context.signal.throwIfAborted();
  await job.context.fence();
  await job.table.commit({ requirements: requirementsFor(base, updates), updates });
}

const DELETES_PER_FENCE = 1000;

export async function deleteFiles(job: Job, state: TableState, urls: string[]): Promise<void> {
  for (let at = 0; at < urls.length && !job.dryRun; at += DELETES_PER_FENCE) {
    job.context.signal.throwIfAborted();
    await job.context.fence();
    await state.store.delete(urls.slice(at, at + DELETES_PER_FENCE));
  }
}

/** `gc.enabled = false` marks a table that shares its files with another. */
export function mayDeleteFiles(metadata: TableMetadata): boolean {
  return metadata.properties['gc.enabled']?.toLowerCase() !== 'false';
}

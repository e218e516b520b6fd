import { setTimeout as sleep } from 'node:timers/promises';
import { backoffMs } from '../../backoff.js';
import { hasKind, messageOf, TidebergError } from '../../errors.js';
import { inParallel } from '../../parallel.js';
import type { PreparedCommit } from '../model/lake-table.js';
import type { TableFormat } from '../model/table-format.js';
import type { PendingCommit } from './pending-commit.js';

/** A small commit mostly waits for the store. What bounds the memory of those in flight is the engine's permits. */
const PARALLEL_TABLES = 64;
const MOST_CONFLICTS = 12;
const MOST_DOUBTS = 3;
const CONFLICT_BACKOFF = { firstMs: 40, longestMs: 2000, jitter: 1 };

/** DuckDB's words for a fault in one table's data or settings, which trying again would only repeat. */
const DATA_FAULT = /^(Conversion|Invalid Input|Binder|Out of Range|Not implemented|Parser|Invalid) Error/;

/** Gives each commit its outcome, in one transaction where the format has them. */
export async function commitTables(
  format: TableFormat,
  commits: PendingCommit[],
  signal: AbortSignal,
): Promise<void> {
  const undecided = () => commits.filter((commit) => !commit.outcome);
  const releases: (() => void)[] = [];
  try {
    for (const { handle } of commits) releases.push(await handle.lock());
    for (let attempt = 1, doubts = 0; ; attempt++) {
      const setbacks = await new CommitRound(format).run(undecided());
      await inParallel(undecided(), PARALLEL_TABLES, (commit) => commit.reload());
      if (undecided().length === 0) return;
      const doubt = setbacks.find((error) => error.kind === 'unknown-outcome');
      if (doubt && ++doubts === MOST_DOUBTS) throw doubt;
      if (attempt === MOST_CONFLICTS) throw exhausted(setbacks[0]!);
      if (doubt || attempt > 1) await sleep(backoffMs(CONFLICT_BACKOFF, attempt), undefined, { signal });
    }
  } catch (error) {
    await inParallel(undecided(), PARALLEL_TABLES, (commit) => commit.abandon());
    throw error;
  } finally {
    for (const release of releases) release();
  }
}

function exhausted(last: TidebergError): TidebergError {
  if (last.kind !== 'conflict') return last;
  const reason = last.message.replace(/^Commit conflict:? */, '');
  return new TidebergError('conflict', `Commit conflict, ${MOST_CONFLICTS} times in a row: ${reason}`, {
    remedy: 'The relay keeps trying. If this lasts, find the other writer of the table and slow it down.',
    cause: last,
  });
}

/** One try at every commit. Faults of the whole lake are thrown. */
class CommitRound {
  private readonly setbacks: TidebergError[] = [];

  constructor(private readonly format: TableFormat) {}

  /** Returns the errors after which it is worth loading the tables and trying again. */
  async run(commits: PendingCommit[]): Promise<TidebergError[]> {
    const prepared = await inParallel(commits, PARALLEL_TABLES, (commit) => this.prepare(commit));
    const ready = prepared.flat();
    if (!this.format.commitAll) await this.sendEach(ready);
    else if (this.setbacks.length === 0 && ready.length > 0) await this.send(ready);
    return this.setbacks;
  }

  private async prepare(commit: PendingCommit): Promise<[PendingCommit, PreparedCommit][]> {
    const before = commit.handle.loaded?.version;
    try {
      return [[commit, await commit.prepare()]];
    } catch (error) {
      if (hasKind(error, 'table', 'needs-copy')) await commit.fail(error);
      else if (hasKind(error, 'conflict')) this.setbacks.push(error);
      else if (hasKind(error, 'fenced') || commit.handle.context.signal.aborted) throw error;
      else await this.explain(commit, error, before);
      return [];
    }
  }

  /** A file may be missing only because the state that named it is out of date. */
  private async explain(commit: PendingCommit, error: unknown, before: string | undefined): Promise<void> {
    const { handle } = commit;
    if (error instanceof TidebergError && error.kind !== 'not-found') throw error;
    const reason = messageOf(error).split('\n')[0]!;
    if (before !== undefined && (await handle.load())?.version !== before) {
      this.setbacks.push(new TidebergError('conflict', `${handle.name} changed meanwhile: ${reason}`));
    } else if (DATA_FAULT.test(reason)) {
      const remedy =
        "Check the table's column_types, partition_by and sort_by, and the files that the message names.";
      await commit.fail(
        new TidebergError('table', `Cannot write ${handle.name}: ${reason}`, { remedy, cause: error }),
      );
    } else {
      throw error;
    }
  }

  private async sendEach(ready: [PendingCommit, PreparedCommit][]): Promise<void> {
    await inParallel(ready, PARALLEL_TABLES, (one) => this.send([one]));
  }

  private async send(ready: [PendingCommit, PreparedCommit][]): Promise<void> {
    const requests = ready.map(([, request]) => request);
    let tables;
    try {
      tables =
        ready.length > 1 ? await this.format.commitAll!(requests) : [await this.format.commit(requests[0]!)];
    } catch (error) {
      for (const [commit] of ready) commit.refused(error);
      // A refused transaction does not tell which table is at fault, so each is then sent by itself.
      if (hasKind(error, 'table')) return ready.length > 1 ? this.sendEach(ready) : ready[0]![0].fail(error);
      if (!hasKind(error, 'conflict', 'unknown-outcome', 'not-found')) throw error;
      this.setbacks.push(error);
      return;
    }
    await Promise.all(ready.map(([commit], index) => commit.landed(tables[index]!)));
  }
}

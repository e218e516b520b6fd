import { setTimeout as sleep } from 'node:timers/promises';
import { type CopyableTable, idleScans, needsRound } from './copyable-table.js';
import { PgSnapshot } from './pg-snapshot.js';
import { CopyRound, type RoundContext } from './round.js';
import { readWriters } from './writers.js';

/** How long tables that are ready wait for one that still has writers, so that all can share a snapshot. */
const WAIT_FOR_OTHERS_MS = 5000;
/** Most writers end within moments, so the first checks come quickly and are not shown in the status. */
const QUICK_CHECKS = 20;
const QUICK_CHECK_MS = 25;
const SLOW_CHECK_MS = 500;
/** Rounds run side by side, so that a new table or partition need not wait for the copy of a huge one. */
const MOST_ROUNDS = 3;

/** Runs rounds of copies in the background, while the slot goes on being read. */
export class Copier {
  failure: { error: unknown } | undefined;
  /** Whether any piece has been staged since the pipeline's loop began. */
  hasStagedPiece = false;
  private readonly running = new Set<Promise<void>>();
  /** The round that has yet to take its snapshot. No other starts meanwhile, as it would want the same tables. */
  private preparing: CopyRound | undefined;
  private readonly stopping = new AbortController();
  private readonly round: RoundContext;

  constructor(
    round: Omit<RoundContext, 'signal' | 'onPiece' | 'isSessionWanted'>,
    private readonly tables: () => CopyableTable[],
  ) {
    this.round = {
      ...round,
      signal: AbortSignal.any([round.context.signal, this.stopping.signal]),
      onPiece: () => (this.hasStagedPiece = true),
      isSessionWanted: () => this.preparing?.awaitsSession === true,
    };
  }

  get busy(): boolean {
    return this.running.size > 0;
  }

  startIfNeeded(): void {
    if (this.preparing || this.failure || this.running.size >= MOST_ROUNDS || !this.tables().some(needsRound))
      return;
    const round = (this.preparing = new CopyRound(this.round));
    const prepared = () => {
      if (this.preparing === round) this.preparing = undefined;
    };
    const running = this.waitForWriters()
      .then((tables) => (tables.length > 0 ? round.run(tables, prepared) : undefined))
      .catch((error: unknown) => {
        if (!this.stopping.signal.aborted) this.failure = { error };
      })
      .finally(() => {
        prepared();
        this.running.delete(running);
        this.round.onProgress();
      });
    this.running.add(running);
  }

  /** Keeps the lists of skipped transactions short, since a table may wait for long. */
  async forgetVisibleTransactions(): Promise<void> {
    const gates = this.tables().flatMap(({ gate }) => (gate?.skippedXids.size ? gate : []));
    if (gates.length === 0) return;
    const snapshot = await PgSnapshot.current(this.round.context.database);
    for (const gate of gates) gate.forgetVisible(snapshot);
  }

  /** Finished pieces stay saved, so that the next run can resume the copy. */
  async stop(): Promise<void> {
    this.stopping.abort();
    await Promise.all(this.running);
  }

  /**
   * Waits, without blocking them, for the transactions that were writing to a table when it began to wait. Returns
   * the tables that have no such transaction left, and those with a scan that can go on.
   */
  private async waitForWriters(): Promise<CopyableTable[]> {
    const started = performance.now();
    for (let checks = 0; ; checks++) {
      const gates = this.tables().flatMap((table) => (needsRound(table) && table.gate) || []);
      const oids = gates.flatMap((gate) => [...gate.oids]);
      const { writers, snapshot } = await readWriters(this.round.context.database, oids);
      for (const gate of gates) {
        gate.noteWriters(writers);
        gate.forgetVisible(snapshot);
      }

      const wanted = this.tables().filter(needsRound);
      if (checks >= QUICK_CHECKS) for (const table of wanted) table.report();
      const goingOn = wanted.filter((table) => idleScans(table).length > 0);
      const ready = wanted.filter((table) => table.gate?.hasNoWriters || goingOn.includes(table));
      const waitedEnough = ready.length > 0 && performance.now() - started > WAIT_FOR_OTHERS_MS;
      if (ready.length === wanted.length || waitedEnough || (goingOn.length > 0 && checks >= QUICK_CHECKS))
        return ready;
      const pauseMs = checks < QUICK_CHECKS ? QUICK_CHECK_MS : SLOW_CHECK_MS;
      await sleep(pauseMs, undefined, { signal: this.round.signal });
    }
  }
}

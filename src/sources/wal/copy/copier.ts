import { setTimeout as sleep } from 'node:timers/promises';
import type { CopyableTable } from './copyable-table.js';
import { PgSnapshot } from './pg-snapshot.js';
import { CopyRound, type RoundContext } from './round.js';
import { readWriters, sameWriter } from './writers.js';

/** How long tables that are ready wait for one that still has writers, so that all can share a snapshot. */
const WAIT_FOR_OTHERS_MS = 5000;
/** Most writers end within moments, so the first checks come quickly and are not shown in the status. */
const QUICK_CHECKS = 20;
const QUICK_CHECK_MS = 25;
const SLOW_CHECK_MS = 500;

/** Runs one round of copies at a time, in the background, while the slot goes on being read. */
export class Copier {
  failure: { error: unknown } | undefined;
  /** Whether any piece has been staged since the pipeline's loop began. */
  hasStagedPiece = false;
  private running: Promise<void> | undefined;
  private readonly stopping = new AbortController();
  private readonly round: RoundContext;

  constructor(
    round: Omit<RoundContext, 'signal' | 'onPiece'>,
    private readonly tables: () => CopyableTable[],
    private readonly onRoundEnd: () => void,
  ) {
    const signal = AbortSignal.any([round.context.signal, this.stopping.signal]);
    this.round = { ...round, signal, onPiece: () => (this.hasStagedPiece = true) };
  }

  get busy(): boolean {
    return this.running !== undefined;
  }

  startIfNeeded(): void {
    if (this.running || this.failure || !this.tables().some((table) => table.needsCopying)) return;
    this.running = this.waitForWriters()
      .then((tables) => (tables.length > 0 ? new CopyRound(this.round).run(tables) : undefined))
      .catch((error: unknown) => {
        if (!this.stopping.signal.aborted) this.failure = { error };
      })
      .finally(() => {
        this.running = undefined;
        this.onRoundEnd();
      });
  }

  /** Keeps waiting tables' lists of skipped transactions short, since a table may wait for a whole round. */
  async forgetVisibleTransactions(): Promise<void> {
    const waiting = this.tables().filter((table) => table.hasSkippedTransactions);
    if (waiting.length === 0) return;
    const snapshot = await PgSnapshot.current(this.round.context.database);
    for (const table of waiting) table.forgetVisibleTransactions(snapshot);
  }

  /** Finished pieces stay saved, so that the next run can resume the copy. */
  async stop(): Promise<void> {
    this.stopping.abort();
    await this.running;
  }

  /**
   * Waits, without blocking them, for the transactions that were writing to a table when it began to wait. Returns
   * the tables that have no such transaction left.
   */
  private async waitForWriters(): Promise<CopyableTable[]> {
    const started = performance.now();
    for (let checks = 0; ; checks++) {
      const waiting = this.tables()
        .filter((table) => table.needsCopying && table.isWaiting)
        .map((table) => ({ table, state: table.state, oids: memberOids(table) }));
      const { writers, snapshot } = await readWriters(
        this.round.context.database,
        waiting.flatMap(({ oids }) => oids),
      );
      for (const { table, state, oids } of waiting) {
        const before = table.writers;
        const remaining = writers.filter(
          (writer) => oids.includes(writer.oid) && (before?.some((old) => sameWriter(old, writer)) ?? true),
        );
        if (table.state === state) table.noteWriters(remaining);
        table.forgetVisibleTransactions(snapshot);
        if (checks >= QUICK_CHECKS) table.report();
      }

      const wanted = this.tables().filter((table) => table.needsCopying);
      const ready = wanted.filter((table) => !table.isWaiting || table.writers?.length === 0);
      const waitedEnough = ready.length > 0 && performance.now() - started > WAIT_FOR_OTHERS_MS;
      if (ready.length === wanted.length || waitedEnough) return ready;
      const pauseMs = checks < QUICK_CHECKS ? QUICK_CHECK_MS : SLOW_CHECK_MS;
      await sleep(pauseMs, undefined, { signal: this.round.signal });
    }
  }
}

function memberOids({ plan }: CopyableTable): number[] {
  return plan?.definition.members.map((member) => member.oid) ?? [];
}

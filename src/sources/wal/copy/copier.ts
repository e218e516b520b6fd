import { setTimeout as sleep } from 'node:timers/promises';
import type { TrackedTable } from '../tables/tracked-table.js';
import { PgSnapshot } from './pg-snapshot.js';
import { CopyRound, type RoundContext } from './round.js';
import { readWriters, sameWriter } from './writers.js';

/** How long tables that could be copied wait for one whose writers have not finished. */
const COMPANY_MS = 5000;
const QUICK_LOOKS = 20;

/** Runs one round of copies at a time, beside the stream. */
export class Copier {
  failure: { error: unknown } | undefined;
  /** Whether a piece has been written since this run began. */
  advanced = false;
  private running: Promise<void> | undefined;
  private readonly stopping = new AbortController();
  private readonly round: RoundContext;

  constructor(
    round: Omit<RoundContext, 'signal' | 'onPiece'>,
    private readonly tables: () => TrackedTable[],
    private readonly onRoundEnd: () => void,
  ) {
    const signal = AbortSignal.any([round.context.signal, this.stopping.signal]);
    this.round = { ...round, signal, onPiece: () => (this.advanced = true) };
  }

  get busy(): boolean {
    return this.running !== undefined;
  }

  startIfNeeded(): void {
    if (this.running || this.failure || !this.tables().some((table) => table.needsCopying)) return;
    this.running = this.clearOfWriters()
      .then((tables) => (tables.length > 0 ? new CopyRound(this.round).run(tables) : undefined))
      .catch((error: unknown) => {
        if (!this.stopping.signal.aborted) this.failure = { error };
      })
      .finally(() => {
        this.running = undefined;
        this.onRoundEnd();
      });
  }

  /** A table may wait for as long as a round takes, and must not remember every transaction meanwhile. */
  async forgetVisible(): Promise<void> {
    const waiting = this.tables().filter(({ phase }) => phase.name === 'waiting' && phase.unseen.size > 0);
    if (waiting.length === 0) return;
    const snapshot = await PgSnapshot.current(this.round.context.database);
    for (const table of waiting) table.forgetSeen(snapshot);
  }

  /** Finished pieces stay in the ledger. */
  async stop(): Promise<void> {
    this.stopping.abort();
    await this.running;
  }

  /** Waits for the transactions that were writing to a table when it began to wait, and blocks none. */
  private async clearOfWriters(): Promise<TrackedTable[]> {
    const started = performance.now();
    for (let look = 0; ; look++) {
      const waiting = this.tables().flatMap((table) =>
        table.needsCopying && table.phase.name === 'waiting'
          ? [{ table, phase: table.phase, oids: table.oids }]
          : [],
      );
      const { writers, snapshot } = await readWriters(
        this.round.context.database,
        waiting.flatMap(({ oids }) => oids),
      );
      for (const { table, phase, oids } of waiting) {
        const before = phase.writers;
        phase.writers = writers.filter(
          (writer) => oids.includes(writer.oid) && (before?.some((old) => sameWriter(old, writer)) ?? true),
        );
        table.forgetSeen(snapshot);
        if (look >= QUICK_LOOKS) table.report();
      }

      const wanted = this.tables().filter((table) => table.needsCopying);
      const clear = wanted.filter(({ phase }) => phase.name !== 'waiting' || phase.writers?.length === 0);
      if (clear.length === wanted.length || (clear.length > 0 && performance.now() - started > COMPANY_MS))
        return clear;
      await sleep(look < QUICK_LOOKS ? 25 : 500, undefined, { signal: this.round.signal });
    }
  }
}

import type { Database } from '../../postgres/database.js';

const SHORTEST_INTERVAL_MS = 1000;
const LONGEST_INTERVAL_MS = 5000;
const IDLE_INTERVAL_PER_PIPELINE_MS = 400;
const LONGEST_IDLE_INTERVAL_MS = 20_000;

/** How many table pipelines each process runs. */
const pipelineCounts = new WeakMap<Database, number>();

/**
 * When to poll the system catalogs next. Changes to the pipeline's tables never wait for this, since every flush
 * polls too. It decides how soon an idle pipeline notices DDL and new tables, and lets its slot move on.
 */
export class PollSchedule {
  private polledAt = -Infinity;
  private busyAt = performance.now();
  private readonly intervalMs: number;

  constructor(
    private readonly database: Database,
    flushIntervalMs: number,
  ) {
    this.intervalMs = Math.min(LONGEST_INTERVAL_MS, Math.max(SHORTEST_INTERVAL_MS, flushIntervalMs));
    pipelineCounts.set(database, this.pipelines + 1);
  }

  get lastPollAt(): number {
    return this.polledAt;
  }

  notePoll(): void {
    this.polledAt = performance.now();
  }

  pollNow(): void {
    this.polledAt = -Infinity;
  }

  /** On the clock of `performance.now()`. */
  nextPollAt(isBusy: boolean): number {
    if (isBusy) this.busyAt = performance.now();
    const usual = this.polledAt + this.intervalMs;
    if (this.polledAt - this.busyAt < this.intervalMs) return usual;
    // After each poll an offset is stored, and that write wakes the stream of every other pipeline, so the cost of
    // idling would grow with the square of their number. Many idle pipelines therefore poll less often, and all at
    // the same moment, so that their writes wake each stream once.
    const idleMs = Math.min(LONGEST_IDLE_INTERVAL_MS, this.pipelines * IDLE_INTERVAL_PER_PIPELINE_MS);
    return idleMs > this.intervalMs ? Math.ceil(usual / idleMs) * idleMs : usual;
  }

  close(): void {
    pipelineCounts.set(this.database, this.pipelines - 1);
  }

  private get pipelines(): number {
    return pipelineCounts.get(this.database) ?? 0;
  }
}

import type { Database } from '../../postgres/database.js';

const PAUSE_PER_PIPELINE_MS = 400;
const LONGEST_PAUSE_MS = 20_000;

const crowds = new WeakMap<Database, Crowd>();

/**
 * The table pipelines of one process. Each look stores an offset, and that write wakes the stream of every other
 * pipeline, so the cost of idling would grow with the square of their number.
 */
export class Crowd {
  private size = 0;

  static of(database: Database): Crowd {
    const crowd = crowds.get(database) ?? new Crowd();
    crowds.set(database, crowd);
    return crowd;
  }

  /** Many look seldom, and all at one moment, so that their writes wake each stream once. */
  nextIdleLook(lookedAt: number, usualPauseMs: number): number {
    const pauseMs = Math.min(LONGEST_PAUSE_MS, this.size * PAUSE_PER_PIPELINE_MS);
    const usual = lookedAt + usualPauseMs;
    return pauseMs > usualPauseMs ? Math.ceil(usual / pauseMs) * pauseMs : usual;
  }

  /** Returns the function by which to leave. */
  join(): () => void {
    this.size++;
    return () => this.size--;
  }
}

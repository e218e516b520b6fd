import { setTimeout as sleep } from 'node:timers/promises';

/** A statement reads about this much of a second's allowance, and holds its table's lock only for that. */
const SECONDS_PER_STATEMENT = 0.25;

/** Keeps a pipeline's copies to so many bytes a second. */
export class ReadRate {
  /** On the clock of `performance.now()`. */
  private nextReadAt = 0;

  constructor(private readonly bytesPerSecond = Infinity) {}

  get isCapped(): boolean {
    return this.bytesPerSecond !== Infinity;
  }

  get bytesPerStatement(): number {
    return this.bytesPerSecond * SECONDS_PER_STATEMENT;
  }

  note(bytes: number, startedAt: number): void {
    this.nextReadAt = Math.max(this.nextReadAt, startedAt) + (1000 * bytes) / this.bytesPerSecond;
  }

  /** Returns false if the next read would come after the deadline. */
  async waitForTurn(deadline: number, signal: AbortSignal): Promise<boolean> {
    for (;;) {
      const now = performance.now();
      if (now >= this.nextReadAt) return true;
      if (now >= deadline) return false;
      await sleep(Math.min(this.nextReadAt, deadline) - now, undefined, { signal });
    }
  }
}

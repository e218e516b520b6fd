import type { FlushBudget } from '../sources/source.js';

const HOUR_MS = 3_600_000;
/** What a quiet pipeline saves up, so that a short burst is not slowed. */
const SAVED_MS = 60_000;
/** A pipeline counts as slowed for this long after a flush was held back, as the next one probably will be too. */
const SLOWED_FOR_MS = 60_000;

/** Meets `max_write_requests_per_hour`. Each write takes its share of the hour, and a flush waits until all are paid. */
export class WriteBudget implements FlushBudget {
  private perHour: number | undefined;
  private paidUntil = -Infinity;
  private slowedUntil = -Infinity;

  constructor(
    private readonly onSlowed: (waitMs: number) => void,
    private readonly now = () => performance.now(),
  ) {}

  get limit(): number | undefined {
    return this.perHour;
  }

  get isSlowing(): boolean {
    return this.now() < this.slowedUntil;
  }

  /** A new limit starts afresh. The same one keeps its debt, or a pipeline that keeps failing would never pay. */
  setLimit(perHour: number | undefined): void {
    if (perHour === this.perHour) return;
    this.perHour = perHour;
    this.paidUntil = this.slowedUntil = -Infinity;
  }

  spend(): void {
    if (!this.perHour) return;
    const shareMs = (HOUR_MS + SAVED_MS) / this.perHour;
    this.paidUntil = Math.max(this.paidUntil, this.now() - SAVED_MS) + shareMs;
  }

  msUntilNextFlush(wantedInMs: number): number {
    const waitMs = this.paidUntil - this.now();
    if (waitMs <= Math.max(0, wantedInMs)) return wantedInMs;
    const wasSlowing = this.isSlowing;
    this.slowedUntil = this.paidUntil + SLOWED_FOR_MS;
    if (!wasSlowing) this.onSlowed(waitMs);
    return waitMs;
  }
}

import type { Logger } from 'pino';
import type { MonthlyRates, Spent } from '../control/status-rows.js';
import { formatCount, formatDuration } from '../observe/units.js';
import type { MeteredRequest } from '../storage/meter.js';
import { WriteBudget } from './write-budget.js';

const MINUTE_MS = 60_000;
const MONTH_MS = 30 * 24 * 60 * MINUTE_MS;
/** Long enough for several rounds of maintenance, and short enough for a first copy to drop out soon. */
const MINUTES_AVERAGED = 15;

const COUNTED_AS = { write: 'writes', list: 'lists', read: 'reads', delete: undefined } as const;

const nothing = (): MonthlyRates => ({ writes: 0, lists: 0, reads: 0, sentBytes: 0, receivedBytes: 0 });

/** What one pipeline asks of its store and its catalog, for the status and for its budget. */
export class Spending {
  readonly budget: WriteBudget;
  private readonly minutes = new Map<number, MonthlyRates>();
  private readonly startedAt: number;
  private readonly timer = setInterval(() => this.report(), MINUTE_MS).unref();
  private wasSlowed = false;

  constructor(
    private readonly show: (spent: Spent) => void,
    private readonly log: Logger,
    private readonly now = () => performance.now(),
  ) {
    this.startedAt = now();
    this.budget = new WriteBudget((waitMs) => this.announceSlowing(waitMs), now);
  }

  count({ action, sentBytes = 0, receivedBytes = 0 }: MeteredRequest): void {
    if (action === 'write') this.budget.spend();
    const minute = Math.floor((this.now() - this.startedAt) / MINUTE_MS);
    const counts = this.minutes.get(minute) ?? nothing();
    this.minutes.set(minute, counts);
    const name = COUNTED_AS[action];
    if (name) counts[name]++;
    counts.sentBytes += sentBytes;
    counts.receivedBytes += receivedBytes;
  }

  report(): void {
    const slowedByBudget = this.budget.isSlowing;
    if (this.wasSlowed && !slowedByBudget)
      this.log.info('The budget of write requests no longer slows flushes');
    this.wasSlowed = slowedByBudget;
    this.show({ monthly: this.monthlyRates(), slowedByBudget });
  }

  close(): void {
    clearInterval(this.timer);
  }

  /** Two digits are all that such a forecast has, and they spare an idle pipeline most writes of its status. */
  private monthlyRates(): MonthlyRates {
    const elapsedMs = this.now() - this.startedAt;
    const first = Math.max(0, Math.floor(elapsedMs / MINUTE_MS) - MINUTES_AVERAGED);
    for (const minute of this.minutes.keys()) if (minute < first) this.minutes.delete(minute);
    const spanMs = Math.max(MINUTE_MS, elapsedMs - first * MINUTE_MS);
    const rates = nothing();
    for (const name of Object.keys(rates) as (keyof MonthlyRates)[]) {
      const total = [...this.minutes.values()].reduce((sum, counts) => sum + counts[name], 0);
      rates[name] = Number(((total * MONTH_MS) / spanMs).toPrecision(2));
    }
    return rates;
  }

  private announceSlowing(waitMs: number): void {
    this.log.warn(
      `Flushing less often, to stay within max_write_requests_per_hour (${formatCount(this.budget.limit!)}). ` +
        `The next flush waits ${formatDuration(waitMs / 1000)}`,
    );
    this.report();
  }
}

import { BACKLOG_STEP_BYTES } from '../../batch/batch.js';
import type { FlushBudget } from '../source.js';
import type { PendingChanges, Router } from './decode/router.js';
import type { Lsn } from './lsn.js';
import type { WalSettings } from './settings.js';
import type { TransportControl } from './transport/control.js';

/** When the next flush is due. It also pauses reading while a flush's worth of changes is waiting. */
export class FlushSchedule {
  private requested = false;
  /** A finished copy, a resync of a log table, or `--once` needs a flush as soon as the stream has come this far. */
  private awaited: Lsn | undefined;
  private noticed: PendingChanges | undefined;
  private unpause: (() => void) | undefined;

  constructor(
    private readonly settings: WalSettings,
    private readonly budget: FlushBudget,
    private readonly router: Router,
    private readonly control: TransportControl,
    private readonly wakeLoop: () => void,
  ) {}

  get awaitsPosition(): boolean {
    return this.awaited !== undefined;
  }

  msUntilDue(): number {
    const { pending, position } = this.router;
    const { batchSize = Infinity, flushIntervalMs } = this.settings;
    if (this.requested || (this.awaited !== undefined && position >= this.awaited)) return 0;
    if (!pending) return Infinity;
    // A backlog does not wait for the budget, since reading would pause and Postgres would have to keep the WAL.
    if (pending.bytes >= BACKLOG_STEP_BYTES) return 0;
    const wantedInMs = pending.changes >= batchSize ? 0 : pending.since + flushIntervalMs - performance.now();
    return this.budget.msUntilNextFlush(wantedInMs);
  }

  request(): void {
    this.requested = true;
    this.wakeLoop();
  }

  /** Asks for a flush once the stream has reached a position. Returns false if it waits for that far already. */
  requestAt(position: Lsn): boolean {
    if (this.awaited !== undefined && this.awaited >= position) return false;
    this.awaited = position;
    return true;
  }

  /** This runs after every transaction, so it wakes the loop only when the time of the next flush has changed. */
  noteProgress(): void {
    const { pending } = this.router;
    if (pending && pending.bytes >= BACKLOG_STEP_BYTES) this.unpause ??= this.control.pause();
    if (pending !== this.noticed || this.msUntilDue() <= 0) this.wakeLoop();
    this.noticed = pending;
  }

  noteSealed(): void {
    this.requested = false;
    if (this.awaited !== undefined && this.router.position >= this.awaited) this.awaited = undefined;
  }

  resumeReading(): void {
    this.unpause?.();
    this.unpause = undefined;
  }
}

// The loop of a table pipeline: read, commit, confirm.
//
// Two things run beside it. The slot reader spools changes (transport/, decode/), and the copier stages copies
// (copy/). Neither shows anything in the lake or confirms a new position: only this loop does.

import { Alarm } from '../../alarm.js';
import type { SourceContext } from '../source.js';
import { Copier } from './copy/copier.js';
import { waitUntilVisible } from './copy/pg-snapshot.js';
import { ReadRate } from './copy/read-rate.js';
import type { SavedCopies } from './copy/saved-copies.js';
import type { Router } from './decode/router.js';
import { FlushSchedule } from './flush-schedule.js';
import { Flush } from './flush.js';
import type { Lsn } from './lsn.js';
import { PollSchedule } from './poll-schedule.js';
import type { CatalogPoller } from './schema/catalog-poller.js';
import type { WalSettings } from './settings.js';
import { isStagingDue } from './stage-changes.js';
import { LakeAudit } from './tables/lake-audit.js';
import type { OffsetRow } from './tables/offset-row.js';
import type { TableSet } from './tables/table-set.js';
import type { TransportControl } from './transport/control.js';
import type { SlotReader } from './transport/slot-reader.js';

export interface PipelineParts {
  context: SourceContext;
  settings: WalSettings;
  slotReader: SlotReader;
  control: TransportControl;
  router: Router;
  poller: CatalogPoller;
  savedCopies: SavedCopies;
  tables: TableSet;
  offsetRow: OffsetRow;
}

/** A request for a resync does not ring the alarm, so the loop wakes this often to check for one. */
const WAKE_EVERY_MS = 500;
const DRAIN_PATIENCE_MS = 5000;
const DRAIN_CHECK_MS = 100;

export class PipelineLoop {
  private readonly alarm = new Alarm();
  private readonly flushes: FlushSchedule;
  private readonly polls: PollSchedule;
  private readonly copier: Copier;
  private readonly readRate: ReadRate;
  private readonly audit: LakeAudit;
  private drainEndsAt: number | undefined;

  constructor(private readonly parts: PipelineParts) {
    const { context, settings, router, control, savedCopies, tables } = parts;
    const { maxRowBytes } = settings;
    this.flushes = new FlushSchedule(settings, context.budget, router, control, this.alarm.ring);
    this.polls = new PollSchedule(context.database, settings.flushIntervalMs);
    this.audit = new LakeAudit(context.sink);
    this.readRate = new ReadRate(settings.copyBytesPerSecond);
    this.copier = new Copier(
      {
        context,
        control,
        savedCopies,
        maxRowBytes,
        readRate: this.readRate,
        unchangedIn: (client, some) => tables.unchangedIn(client, some),
        onProgress: () => {
          this.polls.pollNow();
          this.alarm.ring();
        },
      },
      () => (context.drain.aborted ? tables.followingPartitions : tables.all),
    );
  }

  /** Returns `restart` if the stream must be read again from the stored position. */
  async run(): Promise<'finished' | 'restart'> {
    const { context, tables, slotReader } = this.parts;
    const signals = [context.drain, context.signal];
    let finished = false;
    for (const signal of signals) signal.addEventListener('abort', this.alarm.ring);
    try {
      const stopAt = await this.startReading();
      for (;;) {
        tables.report();
        this.copier.startIfNeeded();
        await this.sleepUntilDue();
        const draining = context.drain.aborted;

        // The catalogs are polled after the seal, so that no DDL before a sealed change can go unseen.
        const flush = draining || this.isFlushDue() ? await this.seal() : undefined;
        await this.pollCatalogs();
        if (flush) {
          await flush.commit();
          await this.confirm(flush.position);
        }
        await this.prepareNextTurn(flush);

        const delivered = stopAt !== undefined && flush !== undefined && flush.position >= stopAt;
        finished = (draining && !(await this.waitsForPartitions())) || (delivered && !tables.hasPendingWork);
        if (finished) return 'finished';
        if (!context.once && !draining && (await this.mustRestart())) return 'restart';
      }
    } finally {
      this.polls.close();
      for (const signal of signals) signal.removeEventListener('abort', this.alarm.ring);
      tables.report();
      await Promise.all([this.copier.stop(), slotReader.close(finished)]);
    }
  }

  /** Returns the position up to which `--once` must deliver. */
  private async startReading(): Promise<Lsn | undefined> {
    const { context, poller, router, slotReader } = this.parts;
    await this.pollCatalogs();
    const stopAt = context.once ? poller.lsn : undefined;
    if (stopAt) await this.requestFlushAt(stopAt);
    router.onProgress = () => this.flushes.noteProgress();
    slotReader.start({ requestFlush: () => this.flushes.request(), failed: this.alarm.ring });
    return stopAt;
  }

  /** Sleeps until a flush or a catalog poll is due, a resync is asked for, or the pipeline is to drain. */
  private async sleepUntilDue(): Promise<void> {
    const { context, router, tables } = this.parts;
    for (;;) {
      this.throwIfFailed();
      const isBusy = !!router.pending || this.flushes.awaitsPosition || tables.hasPendingWork || context.once;
      const pollAt = this.polls.nextPollAt(isBusy);
      const ms = Math.min(this.flushes.msUntilDue(), pollAt - performance.now());
      if (ms <= 0 || context.drain.aborted || tables.hasUnseenResync()) return;
      // Where polls are rare because many pipelines are idle, waking is rarer too.
      await this.alarm.sleep(Math.min(ms, Math.max(WAKE_EVERY_MS, (pollAt - this.polls.lastPollAt) / 10)));
    }
  }

  /** A table's changes wait for the copy of its new partitions. That is mostly brief, so a drain gives it a moment. */
  private async waitsForPartitions(): Promise<boolean> {
    this.drainEndsAt ??= performance.now() + DRAIN_PATIENCE_MS;
    if (this.parts.tables.followingPartitions.length === 0 || performance.now() > this.drainEndsAt)
      return false;
    this.copier.startIfNeeded();
    await this.alarm.sleep(DRAIN_CHECK_MS);
    return true;
  }

  private isFlushDue(): boolean {
    const { router, tables } = this.parts;
    // With nothing spooled, a flush costs nothing and lets the slot move on.
    if (this.flushes.msUntilDue() <= 0 || (!router.pending && !router.inTransaction)) return true;
    return !router.pending && tables.all.some((table) => isStagingDue(table, router.position));
  }

  /** Takes the tables' spools at a moment between two transactions. Later changes go to new spools. */
  private async seal(): Promise<Flush> {
    const { context, settings, router, tables, offsetRow, savedCopies } = this.parts;
    const shared = {
      context,
      offsetRow,
      savedCopies,
      maxRowBytes: settings.maxRowBytes,
      readRate: this.readRate,
    };
    let sealed: { flush: Flush; xids: number[] } | undefined;
    router.betweenTransactions(() => {
      const flush = new Flush(router.position, tables.all, shared);
      context.report.oldestUndelivered(router.pending?.oldestCommit);
      sealed = { flush, xids: router.resetPending() };
      this.flushes.noteSealed();
      this.alarm.ring();
    });
    // Reading may have been paused inside a transaction, whose end must arrive before the seal.
    this.flushes.resumeReading();
    for (;;) {
      await this.alarm.sleep(WAKE_EVERY_MS);
      if (sealed) break;
      this.throwIfFailed();
    }
    // Until these transactions are visible, a catalog poll would miss the DDL under which they made their changes.
    await waitUntilVisible(context.database, sealed.xids, context.signal);
    return sealed.flush;
  }

  private async pollCatalogs(): Promise<void> {
    this.polls.notePoll();
    await this.parts.tables.refresh();
  }

  /** Stores the offset, and only then lets the transport confirm it to the slot. */
  private async confirm(flushedTo: Lsn): Promise<void> {
    const { context, control, tables, offsetRow } = this.parts;
    await offsetRow.save(
      tables.confirmablePosition(flushedTo),
      tables.offsetEntries(),
      !tables.hasPendingWork,
    );
    control.confirm(offsetRow.position);
    // A copy that fails at once each time must not reset the pipeline's backoff.
    if (!tables.hasPendingCopy || this.copier.hasStagedPiece) context.report.healthy();
    tables.noteResyncs(flushedTo);
    await tables.completeResyncs();
  }

  private async prepareNextTurn(flush: Flush | undefined): Promise<void> {
    const { context, router, tables, poller, slotReader } = this.parts;
    context.report.oldestUndelivered(router.pending?.oldestCommit);
    const { awaitedPosition } = tables;
    if (awaitedPosition !== undefined) await this.requestFlushAt(awaitedPosition);
    // `--once` ends only after a flush, and may have been waiting for nothing but a table that has now stopped.
    if (context.once && !flush && !this.flushes.awaitsPosition) this.flushes.request();
    await this.copier.forgetVisibleTransactions();
    await slotReader.handOverIfBehind(poller.lsn);
  }

  private async requestFlushAt(position: Lsn): Promise<void> {
    if (!this.flushes.requestAt(position)) return;
    await this.parts.offsetRow.forceWalToDisk();
    this.parts.control.hurry();
  }

  private throwIfFailed(): void {
    this.parts.context.signal.throwIfAborted();
    const failure = this.parts.slotReader.failure ?? this.copier.failure;
    if (failure) throw failure.error;
  }

  /**
   * A stopped table gets the changes that the slot kept for it only if the stream is read again. A restart also
   * checks every checkpoint, which is what a table needs after somebody else has changed it in the lake.
   */
  private async mustRestart(): Promise<boolean> {
    const { all, isRetryDueInSlot } = this.parts.tables;
    const copying = this.copier.busy || all.some(({ state }) => state.name === 'copying');
    return (isRetryDueInSlot && !copying) || this.audit.findsTampering(all);
  }
}

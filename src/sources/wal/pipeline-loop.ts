import { setTimeout as sleep } from 'node:timers/promises';
import { Alarm } from '../../alarm.js';
import { backoffMs } from '../../backoff.js';
import { BACKLOG_STEP_BYTES } from '../../batch/batch.js';
import type { SourceContext } from '../source.js';
import { Copier } from './copy/copier.js';
import { PgSnapshot } from './copy/pg-snapshot.js';
import { Crowd } from './poll-schedule.js';
import { Flush, type FlushContext } from './flush.js';
import { earlier, later, type Lsn } from './lsn.js';
import type { WalSettings } from './settings.js';
import type { Feed } from './transport/slot-reader.js';
import type { Link } from './transport/control.js';
import type { Backlog } from './decode/router.js';
import { LakeAudit } from './tables/lake-audit.js';
import type { Survey } from './schema/catalog-poller.js';
import type { TableSet } from './tables/table-set.js';

export interface ReplicationParts extends FlushContext {
  settings: WalSettings;
  survey: Survey;
  tables: TableSet;
  link: Link;
  feed: Feed;
}

const SHORTEST_LOOK_MS = 1000;
const LONGEST_LOOK_MS = 5000;
/** Requests for a resync arrive without ringing. */
const LONGEST_SLEEP_MS = 500;
const VISIBILITY_BACKOFF = { firstMs: 1, longestMs: 500 };

/** The pipeline's loop: seal what was read, commit it, store the offset, confirm the slot. */
export class Replication {
  private readonly alarm = new Alarm();
  private readonly context: SourceContext;
  private readonly copier: Copier;
  private readonly audit: LakeAudit;
  private readonly crowd: Crowd;
  private readonly lookMs: number;
  private workedAt = performance.now();
  private lookedAt = -Infinity;
  private flushWanted = false;
  /** Finished copies, resyncs of logs and `--once` wait for the stream to come this far. */
  private awaited: Lsn | undefined;
  private noticedBacklog: Backlog | undefined;
  private resumeReading: (() => void) | undefined;

  constructor(private readonly parts: ReplicationParts) {
    const { context, settings, tables, link, ledger, maxRowBytes } = parts;
    this.context = context;
    this.audit = new LakeAudit(context.sink);
    this.crowd = Crowd.of(context.database);
    this.lookMs = Math.min(LONGEST_LOOK_MS, Math.max(SHORTEST_LOOK_MS, settings.flushIntervalMs));
    this.copier = new Copier(
      { context, link, ledger, maxRowBytes, unchangedIn: (client, some) => tables.unchangedIn(client, some) },
      () => tables.all,
      () => {
        this.lookedAt = -Infinity;
        this.alarm.ring();
      },
    );
  }

  /** Returns true if the stream must start again from the stored position. */
  async run(): Promise<boolean> {
    const { context, parts } = this;
    const { feed, link, survey, tables } = parts;
    let ended = false;
    const leaveCrowd = this.crowd.join();
    for (const signal of [context.drain, context.signal]) signal.addEventListener('abort', this.alarm.ring);
    try {
      await this.refresh();
      const target = context.once ? survey.lsn : undefined;
      if (target) await this.awaitPosition(target);
      link.router.onProgress = () => this.onProgress();
      feed.start({ flush: () => this.requestFlush(), failed: this.alarm.ring });

      for (;;) {
        for (const table of tables.all) table.report();
        if (!context.drain.aborted) this.copier.startIfNeeded();
        await this.sleep();
        const draining = context.drain.aborted;
        const position = await this.step(draining);
        ended =
          draining ||
          (target !== undefined && position !== undefined && position >= target && !this.copyPending());
        if (ended) return false;
        if (!context.once && (await this.mustStartAgain())) return true;
      }
    } finally {
      leaveCrowd();
      for (const signal of [context.drain, context.signal])
        signal.removeEventListener('abort', this.alarm.ring);
      for (const table of tables.all) table.report();
      await Promise.all([this.copier.stop(), feed.close(ended)]);
    }
  }

  /** Returns the position that it brought the tables to, if it was time to. */
  private async step(draining: boolean): Promise<Lsn | undefined> {
    const { context, parts } = this;
    const { link, tables, progress, feed, survey } = parts;
    const { router } = link;
    // With nothing spooled, a flush costs nothing and lets the slot move on.
    const due = draining || this.msUntilFlush() <= 0 || (!router.backlog && !router.inTransaction);
    const flush = due ? await this.seal() : undefined;
    await this.refresh();
    if (flush) {
      await flush.commit();
      const holds = tables.all.flatMap((table) => table.hold ?? []);
      const remembered = tables.all.filter((table) => table.phase.name !== 'dropped' && table.oid !== 0);
      await progress.save(
        holds.reduce(earlier, flush.position),
        remembered.map((table) => table.remembered()),
      );
      link.confirm(progress.position);
      // A copy that fails at once each time must not reset the back-off.
      if (!this.copyPending() || this.copier.advanced) context.report.healthy();
      tables.noteResyncs(flush.position);
      await tables.completeResyncs();
    }

    context.report.oldestUndelivered(router.backlog?.oldestCommit);
    const ready = tables.all.flatMap(({ phase }) =>
      phase.name === 'copying' ? (phase.job.readyAt ?? []) : [],
    );
    const wanted = ready.concat(tables.resyncDueAt ?? []);
    if (wanted.length > 0) await this.awaitPosition(wanted.reduce(later));
    // `--once` may have been waiting only for a table that has now stopped.
    if (context.once && !flush) this.flushWanted ||= this.awaited === undefined;
    await this.copier.forgetVisible();
    await feed.reconsider(survey.lsn);
    return flush?.position;
  }

  private async seal(): Promise<Flush> {
    const { parts } = this;
    const { router } = parts.link;
    let flush: Flush | undefined;
    let xids: number[] = [];
    router.betweenTransactions(() => {
      flush = new Flush(router.position, parts.tables.all, parts);
      this.context.report.oldestUndelivered(router.backlog?.oldestCommit);
      router.backlog = undefined;
      xids = router.xids.splice(0);
      this.flushWanted = false;
      if (this.awaited !== undefined && router.position >= this.awaited) this.awaited = undefined;
      this.alarm.ring();
    });
    // The chunk in which reading paused may have begun a transaction, which must end before the seal.
    this.resumeReading?.();
    this.resumeReading = undefined;
    for (;;) {
      await this.alarm.sleep(LONGEST_SLEEP_MS);
      if (flush) break;
      this.throwIfFailed();
    }
    await this.untilVisible(xids);
    return flush;
  }

  /**
   * Postgres decodes a commit once it is on disk, but shows it to queries only when a synchronous standby has it
   * too. Until then, a read of the system catalogs would miss the DDL under which the changes were made.
   */
  private async untilVisible(xids: number[]): Promise<void> {
    for (let unseen = xids, tries = 1; unseen.length > 0; tries++) {
      const snapshot = await PgSnapshot.current(this.context.database);
      unseen = unseen.filter((xid) => !snapshot.sees(xid));
      if (unseen.length > 0)
        await sleep(backoffMs(VISIBILITY_BACKOFF, tries), undefined, { signal: this.context.signal });
    }
  }

  private async refresh(): Promise<void> {
    this.lookedAt = performance.now();
    await this.parts.tables.refresh();
  }

  private async awaitPosition(position: Lsn): Promise<void> {
    const { progress, link } = this.parts;
    if (this.awaited !== undefined && this.awaited >= position) return;
    this.awaited = position;
    await progress.flushLog();
    link.hurry();
  }

  private async sleep(): Promise<void> {
    for (;;) {
      this.throwIfFailed();
      const lookAt = this.nextLookAt();
      const ms = Math.min(this.msUntilFlush(), lookAt - performance.now());
      if (ms <= 0 || this.context.drain.aborted || this.parts.tables.hasUnseenResync()) return;
      await this.alarm.sleep(Math.min(ms, Math.max(LONGEST_SLEEP_MS, (lookAt - this.lookedAt) / 10)));
    }
  }

  /** A change to a table that is followed never waits for it. */
  private nextLookAt(): number {
    const { link, context } = this.parts;
    const working = link.router.backlog !== undefined || this.awaited !== undefined || this.copyPending();
    if (working || context.once) this.workedAt = performance.now();
    const idle = this.lookedAt - this.workedAt >= this.lookMs;
    return idle ? this.crowd.nextIdleLook(this.lookedAt, this.lookMs) : this.lookedAt + this.lookMs;
  }

  private msUntilFlush(): number {
    const { link, settings } = this.parts;
    const { backlog, position } = link.router;
    if (this.flushWanted || (this.awaited !== undefined && position >= this.awaited)) return 0;
    if (!backlog) return Infinity;
    if (backlog.bytes >= BACKLOG_STEP_BYTES || backlog.changes >= (settings.batchSize ?? Infinity)) return 0;
    return backlog.since + settings.flushIntervalMs - performance.now();
  }

  private copyPending(): boolean {
    return this.parts.tables.all.some(({ phase }) => phase.name === 'waiting' || phase.name === 'copying');
  }

  private requestFlush(): void {
    this.flushWanted = true;
    this.alarm.ring();
  }

  /** Runs after every transaction, so it wakes the loop only when that has something to do. */
  private onProgress(): void {
    const { link } = this.parts;
    const { backlog } = link.router;
    if (backlog && backlog.bytes >= BACKLOG_STEP_BYTES) this.resumeReading ??= link.pause();
    if (backlog !== this.noticedBacklog || this.msUntilFlush() <= 0) this.alarm.ring();
    this.noticedBacklog = backlog;
  }

  private throwIfFailed(): void {
    this.context.signal.throwIfAborted();
    const failure = this.parts.feed.failure ?? this.copier.failure;
    if (failure) throw failure.error;
  }

  /** A log that was stopped can get its changes only by reading them again. */
  private async mustStartAgain(): Promise<boolean> {
    const { all } = this.parts.tables;
    const retryDue = all.some(
      ({ phase }) =>
        phase.name === 'stopped' && phase.hold !== undefined && performance.now() >= Number(phase.retry),
    );
    const copying = this.copier.busy || all.some(({ phase }) => phase.name === 'copying');
    return (retryDue && !copying) || this.audit.findsTampering(all);
  }
}

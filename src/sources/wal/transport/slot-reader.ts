import { codeOf, TidebergError } from '../../../errors.js';
import { ReplicationNotPassed } from '../../../postgres/pooling.js';
import type { SourceContext } from '../../source.js';
import type { Lsn } from '../lsn.js';
import type { Server } from '../server.js';
import type { WalSettings } from '../settings.js';
import { publicationsOf } from '../schema/plan.js';
import type { Slot, SlotState } from './slot.js';
import type { Link } from './control.js';
import { SqlTransport } from './sql-transport.js';
import { StreamRefused, StreamTransport } from './stream-transport.js';

const MIB = 1024n * 1024n;
/** Below this, a backlog is not worth a second decoding on the server. */
const SMALLEST_BACKLOG = 32n * MIB;
/** A running stream is given more rope, so that a burst does not make the transports alternate. */
const STREAM_LAG_LIMIT = 128n * MIB;
const LONGEST_POLL_MS = 5000;
const CLOSE_LIMIT_MS = 5000;

/** Keeps the router fed by the transport that suits the moment. */
export class Feed {
  /** Set once the feed has failed. */
  failure: { error: unknown } | undefined;
  private running: Promise<void> = Promise.resolve();
  private readonly abandon = new AbortController();
  private readonly signal: AbortSignal;
  private streaming = false;
  private streamUsable: boolean;
  private sqlUsable: boolean;

  constructor(
    private readonly link: Link,
    private readonly slot: Slot,
    private readonly settings: WalSettings,
    private readonly server: Server,
    private readonly context: SourceContext,
  ) {
    this.signal = AbortSignal.any([context.signal, this.abandon.signal]);
    link.router.encoding = server.encoding;
    link.router.maxRowBytes = settings.maxRowBytes;
    this.streamUsable = settings.transport !== 'sql';
    this.sqlUsable = settings.transport !== 'stream';
    if (this.streamUsable && server.anyStandbyCounts) this.avoidSynchronousStream();
  }

  start(events: { flush: () => void; failed: () => void }): void {
    // The loop may be stuck in a commit, and a stream that stays open keeps Postgres from shutting down.
    const { signal } = this.context;
    const close = () => void this.close(false);
    signal.addEventListener('abort', close);
    this.running = this.run(events.flush)
      .catch((error: unknown) => {
        this.failure = { error };
        events.failed();
      })
      .finally(() => signal.removeEventListener('abort', close));
  }

  /** Hands a stream that has fallen far behind over to the SQL transport. */
  async reconsider(head: Lsn): Promise<void> {
    const { link } = this;
    if (!this.streaming || !this.sqlUsable) return;
    // Asked even when not behind, or its sample would reach back to the pipeline's start.
    if (link.sparse || head - link.router.position < STREAM_LAG_LIMIT) return;
    if (this.sqlWins(await this.slot.read())) link.yielding = true;
    link.alarm.ring();
  }

  /** With `confirm`, it first tells the slot the last durable position, unless that takes long. */
  async close(confirm: boolean): Promise<void> {
    this.link.closing = true;
    this.link.alarm.ring();
    const timer = setTimeout(() => this.abandon.abort(), confirm ? CLOSE_LIMIT_MS : 0);
    await this.running;
    clearTimeout(timer);
  }

  /** The relay confirms only after a commit of its own, which would wait for that very confirmation. */
  private avoidSynchronousStream(): void {
    this.streamUsable = !this.sqlUsable;
    this.context.log.warn(
      { remedy: 'Name the real standbys in synchronous_standby_names.' },
      "With * in synchronous_standby_names, a replication connection can stall the application's commits" +
        (this.sqlUsable ? '; using the sql transport' : ''),
    );
  }

  private async run(flush: () => void): Promise<void> {
    const { link, context } = this;
    while (!link.closing) {
      link.yielding = false;
      const slot = this.checked(await this.slot.claim(() => context.fence(), this.signal));
      try {
        if (!this.streamUsable || (this.sqlUsable && this.sqlWins(slot))) await this.runSql(flush);
        else await this.runStream();
      } catch (error) {
        if (!this.fallBack(error)) throw error;
      }
    }
  }

  private fallBack(error: unknown): boolean {
    if (!this.streamUsable || !this.sqlUsable || this.link.router.inTransaction) return false;
    if (error instanceof StreamRefused) {
      this.context.log.info(
        { reason: error.message },
        'Using the sql transport, as replication connections are refused',
      );
      this.streamUsable = false;
    } else if (codeOf(error) === '53400') {
      this.context.log.info('Using only the stream transport, as a backlog exceeds temp_file_limit');
      this.sqlUsable = false;
    }
    return this.streamUsable !== this.sqlUsable;
  }

  /** Each SQL call decodes again all that an old open transaction, or a copy, keeps the slot from releasing. */
  private sqlWins(slot: SlotState): boolean {
    const { position } = this.link.router;
    if (this.link.sparse) return false;
    const backlog = slot.flushed - position;
    const reread = position - slot.restart;
    return backlog >= SMALLEST_BACKLOG && reread <= 4n * backlog && this.context.database.spareSessions() > 0;
  }

  private checked(slot: SlotState): SlotState {
    const gap = this.slot.findGap(slot, this.link.confirmed);
    if (!gap) return slot;
    throw new TidebergError('unavailable', `Changes were missed: ${gap}.`, {
      remedy: 'None is needed for mirrors, which are copied again by themselves.',
    });
  }

  private async runStream(): Promise<void> {
    const { context, settings } = this;
    const transport = new StreamTransport(this.link, {
      connection: await context.database.replicationConfig().catch((error: unknown) => {
        throw error instanceof ReplicationNotPassed ? new StreamRefused(error) : error;
      }),
      slot: this.slot.name,
      publications: publicationsOf(settings),
      senderTimeoutMs: this.server.senderTimeoutMs,
      onStart: () => {
        this.streaming = true;
        context.report.transport('stream');
        context.log.info('Streaming changes over a replication connection');
      },
    });
    await transport.run().finally(() => (this.streaming = false));
  }

  private async runSql(flush: () => void): Promise<void> {
    const { context, settings } = this;
    context.report.transport('sql');
    if (this.streamUsable) context.log.info('Using the sql transport until the backlog is read');
    const idlePollMs = Math.min(settings.flushIntervalMs, settings.batchSize ? 1000 : LONGEST_POLL_MS);
    const transport = new SqlTransport(this.link, {
      database: context.database,
      slot: this.slot,
      publications: publicationsOf(settings),
      // Looking again before the commit would only decode the waiting changes once more.
      pollMs: () => (this.link.router.backlog && !settings.batchSize ? settings.flushIntervalMs : idlePollMs),
      checkSlot: async () => this.checked(await this.slot.read()),
      worthwhile: (slot) => !this.streamUsable || this.sqlWins(slot),
      temporary: this.streamUsable,
      flush,
      log: context.log,
      signal: this.signal,
    });
    await transport.run();
  }
}

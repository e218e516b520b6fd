import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import pg, { type Client, type ClientConfig } from 'pg';
import { LogicalReplicationService } from 'pg-logical-replication';
import { codeOf, hasKind, messageOf, TidebergError } from '../../../errors.js';
import { SESSION_SETTINGS } from '../../../postgres/database.js';
import { explainConnectError, explainPostgresError, isWrongPassword } from '../../../postgres/errors.js';
import { queryBytes } from '../../../postgres/query-bytes.js';
import { releaseBuffer } from '../../../postgres/release-buffer.js';
import { formatLsn, type Lsn, parseLsn } from '../lsn.js';
import { quoteIdentifier } from '../table-names.js';
import { type Link, passBytesUnchecked, pgoutputOptions } from './control.js';
import { LongFrames } from './long-frames.js';
import { LongMessage, longestWholeMessage } from './long-message.js';

export interface StreamOptions {
  connection: ClientConfig;
  slot: string;
  publications: string[];
  senderTimeoutMs: number;
  onStart(): void;
}

/** To an ordinary session, a replication command is a syntax error, which would only baffle. */
export function whyNoReplication(error: unknown): string {
  return codeOf(error) === '42601'
    ? 'a pooler ignored the replication option and gave an ordinary session'
    : messageOf(error);
}

/** The server, or something on the way to it, will not give us a replication connection. */
export class StreamRefused extends TidebergError {
  constructor(cause: unknown) {
    super('unavailable', `Cannot open a replication connection: ${whyNoReplication(cause)}`, {
      remedy:
        'Pass a direct --replication-url, or set "transport" to "auto" or "sql". ' +
        'PgBouncer passes replication connections from 1.23 on.',
      cause,
    });
  }
}

const LONGEST_STATUS_GAP_MS = 10_000;
const PAUSED_STATUS_GAP_MS = 500;
const SHORTEST_SILENCE_LIMIT_MS = 60_000;
/** Postgres sends each message by itself. Waiting after a small read makes the next one large and cheap. */
const SMALL_READ_BYTES = 32 * 1024;
const SMALL_READ_WAIT_MS = 2;
const KEEPALIVE_BYTES = 23;

/** Reads the slot over a replication connection until the link says to stop. */
export class StreamTransport {
  private readonly service: LogicalReplicationService;
  private socket: Socket | undefined;
  private started = false;
  private ended = false;
  private failure: { error: unknown } | undefined;
  private replyWanted = false;
  private heardAt = performance.now();
  private gathering = false;
  /** Of the message at hand, as text, because only a changelog pays for reading it. */
  private messageLsn = '0/0';

  constructor(
    private readonly link: Link,
    private readonly options: StreamOptions,
  ) {
    // The library's own acknowledgements would confirm rows on receipt.
    this.service = new LogicalReplicationService(options.connection, {
      acknowledge: { auto: false, timeoutSeconds: 0 },
    });
  }

  async run(): Promise<void> {
    const { link, service } = this;
    // Stopped at once, the library would leave its new connection open, with nobody to hear of its errors.
    if (!this.delivering()) return;
    this.subscribe();
    try {
      await this.keepAlive();
      if (this.started) await this.confirmLast();
    } finally {
      this.ended = true;
      this.socket?.resume();
      await Promise.race([service.stop(), sleep(1000, undefined, { ref: false })]);
      this.socket?.destroy();
      link.router.changeLsn = () => 0n;
    }
  }

  private subscribe(): void {
    const { link, service } = this;
    link.router.changeLsn = () => parseLsn(this.messageLsn);
    service.on('start', () => {
      this.started = true;
      this.options.onStart();
      link.alarm.ring();
    });
    service.on('error', (error: unknown) => this.fail(error));
    service.on('data', (lsn: string, message: Buffer) => {
      if (!this.delivering()) return;
      this.messageLsn = lsn;
      try {
        link.router.message(message, 0, message.length);
      } catch (error) {
        this.fail(error);
      }
    });
    service.on('heartbeat', (lsn: string, _time: number, replyWanted: boolean) => {
      if (this.delivering()) link.router.advance(parseLsn(lsn));
      this.replyWanted ||= replyWanted;
      if (replyWanted || this.ended) link.alarm.ring();
    });

    const plugin = {
      name: 'pgoutput',
      options: {},
      parse: (message: Buffer) => message,
      start: (client: Client, slot: string, from: string) => this.start(client, slot, from),
    };
    service.subscribe(plugin, this.options.slot, formatLsn(link.router.position)).then(
      () => this.fail(new Error('Connection terminated')),
      (error: unknown) => this.fail(error),
    );
  }

  private async start(client: Client, slot: string, from: string): Promise<void> {
    const socket = (client as unknown as { connection: { stream: Socket } }).connection.stream;
    this.socket = socket;
    // The library removes its listeners when it stops, and an error without one would end the process.
    socket.removeAllListeners('error').on('error', (error) => this.fail(error));
    if (this.ended) return void socket.destroy();
    await client.query(SESSION_SETTINGS);
    // The replication grammar has no E'' strings, so pg's escapeLiteral would not do.
    const options = pgoutputOptions(this.options.publications).map(
      ([name, value]) => `${name} '${value.replaceAll("'", "''")}'`,
    );
    const command = `START_REPLICATION SLOT ${quoteIdentifier(slot)} LOGICAL ${from} (${options.join(', ')})`;
    // A publication's name must be sent in the encoding in which the rows are to come.
    const { rows } = await client.query<{ bytes: Buffer }>(
      `SELECT convert_to(${pg.escapeLiteral(command)}, getdatabaseencoding()) AS bytes`,
    );
    await client.query(passBytesUnchecked('session'));
    this.interpose(socket);
    await queryBytes(client, rows[0]!.bytes);
  }

  /** Reads the socket in the driver's place, and passes on to it all but the long messages. */
  private interpose(socket: Socket): void {
    const { router } = this.link;
    const [parser] = socket.listeners('data') as [(bytes: Buffer) => void];
    const frames = new LongFrames(longestWholeMessage(router), parser, (length, lsn) => {
      this.messageLsn = formatLsn(lsn);
      // Once delivery has ended, the router may lack the messages before this one, or be another transport's.
      return new LongMessage(length, {
        maxRowBytes: router.maxRowBytes,
        excludedColumns: (oid) => (this.delivering() ? router.excludedColumns(oid) : undefined),
        message: (...parts) => void (this.delivering() && router.message(...parts)),
      });
    });
    const onData = (chunk: Buffer) => {
      this.afterRead(chunk.length);
      try {
        if (!frames.push(chunk)) releaseBuffer(chunk);
      } catch (error) {
        socket.off('data', onData);
        this.fail(error);
      }
    };
    socket.off('data', parser).on('data', onData);
  }

  private delivering(): boolean {
    const { link } = this;
    if (!this.ended && link.yielding && !link.router.inTransaction) {
      this.ended = true;
      link.alarm.ring();
    }
    return !this.ended && !link.closing && !this.failure;
  }

  private afterRead(bytes: number): void {
    this.heardAt = performance.now();
    if (bytes >= SMALL_READ_BYTES || bytes === KEEPALIVE_BYTES || this.gathering || this.ended) return;
    this.gathering = true;
    this.throttle();
    setTimeout(() => {
      this.gathering = false;
      this.throttle();
    }, SMALL_READ_WAIT_MS);
  }

  private throttle(): void {
    if (!this.ended && this.started && (this.gathering || this.link.paused)) this.socket?.pause();
    else this.socket?.resume();
  }

  /** Status messages go out on this loop's own clock, however long a commit takes. */
  private async keepAlive(): Promise<void> {
    const { link, options } = this;
    const usualGap = Math.min(LONGEST_STATUS_GAP_MS, options.senderTimeoutMs / 3 || Infinity);
    const silenceLimit = Math.max(SHORTEST_SILENCE_LIMIT_MS, 2 * options.senderTimeoutMs);
    let sent: { position: Lsn; at: number } | undefined;
    while (this.delivering()) {
      this.throttle();
      const now = performance.now();
      if (link.paused) this.heardAt = now;
      if (now - this.heardAt > silenceLimit)
        this.fail(new Error('Connection terminated: the stream went silent'));
      // While paused we cannot hear the server ask, and its timeout may have been lowered since we read it.
      const gap = link.paused ? Math.min(PAUSED_STATUS_GAP_MS, usualGap) : usualGap;
      if (this.started) {
        const ping = link.takeHurry() || !sent || now - sent.at >= gap;
        if (ping || this.replyWanted || sent?.position !== link.confirmed) {
          this.replyWanted = false;
          sent = { position: link.confirmed, at: now };
          await this.sendStatus(ping && !link.paused);
        }
      }
      await link.alarm.sleep(sent ? Math.max(1, sent.at + gap - now) : gap);
    }
    if (this.failure) throw this.failure.error;
  }

  /** Closing at once could drop the last status message, and leave the slot holding WAL for nothing. */
  private async confirmLast(): Promise<void> {
    this.ended = true;
    this.throttle();
    this.link.alarm.reset();
    await this.sendStatus(true);
    await this.link.alarm.sleep(500);
  }

  private async sendStatus(askForReply: boolean): Promise<void> {
    // The library adds one to the position that it is given.
    await this.service.acknowledge(formatLsn(this.link.confirmed - 1n), askForReply);
  }

  private fail(error: unknown): void {
    this.failure ??= { error: this.explain(error) };
    this.link.alarm.ring();
  }

  private explain(error: unknown): unknown {
    if (this.started) return explainPostgresError(error);
    // A password in mid-rotation says nothing about replication, so it is no reason to give up the stream.
    if (isWrongPassword(error) || hasKind(error, 'denied')) {
      const { host, port } = this.options.connection;
      return explainConnectError(error, `${host}:${port}`);
    }
    // A pooler that drops the replication option gives an ordinary session, where the command is a syntax error.
    const refused = !this.socket || ['42601', '08P01', '0A000'].includes(codeOf(error) ?? '');
    return refused ? new StreamRefused(error) : explainPostgresError(error);
  }
}

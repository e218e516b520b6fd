import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import type { Client } from 'pg';
import { BACKLOG_STEP_BYTES, OUTBOX_SHAPE, type Spool } from '../../batch/batch.js';
import { SpoolWriter } from '../../batch/spool-writer.js';
import { copyText } from '../../postgres/copy-text.js';
import { legacyEncodingOf } from '../../postgres/encoding.js';
import type { SourceContext } from '../source.js';
import { highestOf, type Cursor, type CursorAtPosition } from './cursor.js';
import { deliveriesBetween, messagesBetween, type MessageScope, spoolQuery } from './messages.js';
import { formatSnapshot, parseSnapshot } from './snapshot.js';

/** A backlog is committed in steps of about this size, so that progress shows and survives a kill. */
export const STEP_MESSAGES = 200_000;
/** If this many transactions would have to wait for a later step, the backlog is not cut at all. */
const MOST_HELD_BACK = 1000;

/** A moment up to which messages are to be delivered. */
export interface DeliveryTarget extends Pick<Cursor, 'snapshot' | 'takenAt' | 'beforeRestore'> {
  /** Set to repeat a step whose commit failed: it is then read whole, and stored under the same position. */
  position?: string;
}

/** The messages of some whole transactions, which go into the lake in one commit. */
export interface DeliveryStep extends CursorAtPosition {
  from: Cursor;
  /** Absent if there are no messages. */
  spool?: Spool;
  /** Whether values may hold stand-ins for bytes that have no character. */
  standIns?: boolean;
  oldest?: Date;
  /** Whether the lake may already hold some of the messages. */
  doubtful: boolean;
  reachesTarget: boolean;
}

interface StepExtent {
  messages: number;
  bytes: number;
  lowest: string | null;
  highest: string | null;
  oldest: Date | null;
}

export class StepReader {
  constructor(
    private readonly scope: MessageScope,
    /** Whether later messages overwrite earlier ones, so that steps must follow the order of ids. */
    private readonly ordered: boolean,
    private readonly context: SourceContext,
  ) {}

  read(from: Cursor, target: DeliveryTarget): Promise<DeliveryStep> {
    return this.context.database.session(async (client) => {
      const { snapshot, extent } = await this.plan(client, from, target);
      const reachesTarget = snapshot === target.snapshot;
      const highestId = highestOf(from.highestId, extent.highest);
      const beforeRestore = (reachesTarget ? target : from).beforeRestore;
      // The random part keeps positions apart when an outbox is read again from its start.
      const position = target.position ?? `${highestId}-${randomBytes(6).toString('hex')}`;
      return {
        from,
        position,
        cursor: { ...from, snapshot, takenAt: target.takenAt, highestId, beforeRestore },
        spool: extent.messages > 0 ? await this.copy(client, from, snapshot, position) : undefined,
        standIns: (await legacyEncodingOf(client)) !== undefined,
        oldest: extent.oldest ?? undefined,
        doubtful: extent.lowest !== null && BigInt(extent.lowest) <= BigInt(from.doubtfulUpTo),
        reachesTarget,
      };
    }, this.context.signal);
  }

  private async plan(client: Client, from: Cursor, target: DeliveryTarget) {
    for (let limit = STEP_MESSAGES; ;) {
      const snapshot = target.position
        ? target.snapshot
        : await this.cut(client, from, target.snapshot, limit);
      const { rows } = await client.query<StepExtent>(
        `SELECT count(*)::float8 AS messages, coalesce(sum(pg_column_size(payload)), 0)::float8 AS bytes,
                min(id)::text AS lowest, max(id)::text AS highest,
                min(created_at) FILTER (WHERE isfinite(created_at)) AS oldest
         FROM ${deliveriesBetween(this.scope, from, snapshot)} m`,
      );
      const extent = rows[0]!;
      // The bytes are those of the payloads as Postgres stores them, which may be compressed.
      if (extent.bytes <= BACKLOG_STEP_BYTES || limit === 1 || target.position) return { snapshot, extent };
      limit = Math.ceil(Math.min(limit, extent.messages) * Math.min(0.5, BACKLOG_STEP_BYTES / extent.bytes));
    }
  }

  /** A snapshot between the cursor and the target that ends with the transaction of the `limit`th message. */
  private async cut(client: Client, from: Cursor, target: string, limit: number): Promise<string> {
    const [start, end] = [parseSnapshot(from.snapshot), parseSnapshot(target)];
    const range = `FROM tide.tide_outbox_messages WHERE outbox_name = $1 AND xid < '${end.xmax}'`;
    const { rows } = await client.query<{ xid: string }>(
      `SELECT xid ${range}
         AND xid > (SELECT xid ${range} AND xid >= '${start.xmax}' ORDER BY xid OFFSET ${limit - 1} LIMIT 1)
       ORDER BY xid LIMIT 1`,
      [this.scope.outbox],
    );
    if (!rows[0]) return target;
    const cut = { xmax: BigInt(rows[0].xid), inProgress: end.inProgress };
    if (!this.ordered) return formatSnapshot(cut);

    // A transaction with a low xid may have published late, so that its messages have high ids. It is held back
    // for a later step, or it would be applied before messages with lower ids.
    const overtaking = await client.query<{ xid: string }>(
      `SELECT DISTINCT xid FROM ${messagesBetween(this.scope, from, formatSnapshot(cut))} m
       WHERE id > (SELECT min(id) FROM ${messagesBetween(this.scope, from, target)} m WHERE xid >= '${cut.xmax}')
       LIMIT ${MOST_HELD_BACK}`,
    );
    if (overtaking.rows.length === MOST_HELD_BACK) return target;
    const heldBack = overtaking.rows.map(({ xid }) => BigInt(xid));
    return formatSnapshot({ xmax: cut.xmax, inProgress: [...end.inProgress, ...heldBack] });
  }

  private async copy(client: Client, from: Cursor, snapshot: string, name: string): Promise<Spool> {
    const writer = new SpoolWriter(join(this.context.spoolDir, `outbox-${name}.copy`));
    const query = spoolQuery(this.scope.outbox, deliveriesBetween(this.scope, from, snapshot));
    const lines = await copyText(client, query, (chunk) => writer.copyText(chunk));
    return writer.finish('rows', OUTBOX_SHAPE.columns, { lines });
  }
}

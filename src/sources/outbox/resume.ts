// Finds where an outbox pipeline goes on.
//
// The sink's checkpoint says what has been delivered, but it is believed only if this database has a record of
// it. Each position is saved in the offset row before the sink commits it, and so after every transaction that
// it covers. A database that has the record therefore has those transactions, whatever it was restored from. In
// every other case the retained messages are read again, and the sink takes those that it lacks.

import { OUTBOX_SHAPE, START_POSITION, type SourceTable } from '../../batch/batch.js';
import type { OpenedTable } from '../../batch/sink.js';
import type { Queryable } from '../../postgres/database.js';
import { sameDatabase, sameTimeline } from '../lineage/judge.js';
import { Lineage } from '../lineage/lineage.js';
import type { Origin } from '../lineage/origin.js';
import type { Offset, SourceContext } from '../source.js';
import {
  highestOf,
  type Cursor,
  type OutboxCheckpointState,
  type OffsetState,
  type CursorAtPosition,
} from './cursor.js';
import { deleteDeliveredLetters, restampRetries } from './dead-letters.js';
import { NO_TRANSACTIONS } from './snapshot.js';

export interface Resumption extends CursorAtPosition {
  lineage: Lineage;
  opened: OpenedTable;
  /** A step that may have reached the sink in part. */
  interrupted?: CursorAtPosition;
  warning?: string;
}

export function offsetOf(
  lineage: Lineage,
  { position, cursor }: CursorAtPosition,
  next?: CursorAtPosition,
): Offset {
  const state: OffsetState = {
    origin: lineage.remembered,
    cursor,
    next: next && { position: next.position, cursor: next.cursor },
  };
  return { position, committedOffset: BigInt(cursor.highestId), state };
}

export async function resume(
  table: SourceTable,
  flushIntervalMs: number,
  context: SourceContext,
): Promise<Resumption> {
  const { pipeline, database, offsets } = context;
  const resyncs = context.resyncs.pending().map(({ id }) => id);
  const asked = resyncs.length > 0;
  const loaded = await offsets.load();
  const lineage = await Lineage.establish(context, (loaded?.state as OffsetState | undefined)?.origin);
  const origin = lineage.here;
  const stored = loaded ?? (await saveStart(origin, context));
  const state = stored.state as OffsetState;
  const cursorAt = (position: string) =>
    [{ ...stored, cursor: state.cursor }, state.next].find((each) => each?.position === position)?.cursor;

  let opened = await openAsFeeder(table, lineage, cursorAt, flushIntervalMs, context);
  if (!opened.checkpoint && stored.position !== START_POSITION)
    opened = await context.sink.recreate(table, OUTBOX_SHAPE);
  const position = opened.checkpoint?.position ?? START_POSITION;
  const lake = checkpointStateOf(opened);
  let known = cursorAt(position);
  if (!state.cursor && lake && (await stillHolds(database, lake, table, origin))) known = lake.cursor;
  if (known) await deleteDeliveredLetters(database, { pipeline, outbox: table.name }, known.snapshot);
  if (opened.damage || (asked && !lineage.takesOver)) known = undefined;

  const written = position !== START_POSITION;
  const highestId = written
    ? highestOf(lake?.cursor.highestId, state.cursor?.highestId, state.next?.cursor.highestId)
    : '0';
  const resumption: Resumption = { lineage, opened, position, cursor: startOver(table, highestId) };
  if (known && sameDatabase(state.origin, origin)) {
    resumption.cursor = known;
    if (position === stored.position) resumption.interrupted = state.next;
  } else {
    if (known && !known.beforeRestore) {
      resumption.cursor.beforeRestore = { snapshot: known.snapshot, highestId: known.highestId };
    } else if (state.cursor && stored.position !== START_POSITION && !asked) {
      resumption.warning =
        `${opened.damage ?? `${opened.destination} is not where this database left it`}. ` +
        'Every retained message is delivered again unless it is there; swept ones cannot be.';
    }
    await database.session(async (client) => {
      await client.query('SELECT tide.outbox_recover($1, $2)', [table.name, highestId]);
      await restampRetries(client, pipeline);
    }, context.signal);
  }
  await offsets.save(offsetOf(lineage, resumption, resumption.interrupted));
  if (asked) await context.resyncs.complete(resyncs);
  return resumption;
}

/** Throws, having written nothing, if another database feeds the table. */
async function openAsFeeder(
  table: SourceTable,
  lineage: Lineage,
  cursorAt: (position: string) => Cursor | undefined,
  flushIntervalMs: number,
  { sink, signal }: SourceContext,
): Promise<OpenedTable> {
  const read = async () => {
    const opened = await sink.open(table);
    const lake = checkpointStateOf(opened);
    return lake && !cursorAt(opened.checkpoint!.position) ? [lake] : [];
  };
  await lineage.admit(await read(), { readAgain: read, flushIntervalMs, signal });
  return sink.claim(table, { takeOver: lineage.takesOver });
}

/** A sink that keeps no position of its own reads it from the offset, so there must be one before it opens. */
async function saveStart(origin: Origin, context: SourceContext): Promise<Offset> {
  const offset = { position: START_POSITION, committedOffset: 0n, state: { origin } };
  await context.offsets.save(offset);
  return offset;
}

function checkpointStateOf({ checkpoint }: OpenedTable): OutboxCheckpointState | undefined {
  const state = JSON.parse(checkpoint?.state ?? '{}') as Partial<OutboxCheckpointState>;
  return state.origin && state.cursor?.outbox ? (state as OutboxCheckpointState) : undefined;
}

function startOver(table: SourceTable, highestId: string): Cursor {
  return {
    outbox: table.name,
    snapshot: NO_TRANSACTIONS,
    takenAt: 'epoch',
    highestId,
    doubtfulUpTo: highestId,
  };
}

/**
 * Whether a checkpoint can be trusted without an offset row, as after the pipeline was deleted and saved again.
 * It can unless transaction ids that it counts as delivered have been issued a second time, or will be.
 */
async function stillHolds(
  database: Queryable,
  lake: OutboxCheckpointState,
  table: SourceTable,
  origin: Origin,
) {
  const { outbox, snapshot, takenAt } = lake.cursor;
  if (outbox !== table.name || !sameTimeline(lake.origin, origin)) return false;
  const { rowCount } = await database.query(
    `SELECT FROM pg_current_snapshot() now
     WHERE pg_snapshot_xmax($2) <= pg_snapshot_xmax(now)
       AND NOT EXISTS (SELECT FROM pg_snapshot_xip(now) xid WHERE pg_visible_in_snapshot(xid, $2))
       AND NOT EXISTS (SELECT FROM tide.tide_outbox_messages
                       WHERE outbox_name = $1 AND created_at > $3 AND pg_visible_in_snapshot(xid, $2))`,
    [outbox, snapshot, takenAt],
  );
  return rowCount === 1;
}

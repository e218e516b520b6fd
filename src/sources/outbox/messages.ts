import pg from 'pg';
import type { Cursor } from './cursor.js';
import { includes, parseSnapshot } from './snapshot.js';

const { escapeLiteral } = pg;

export interface MessageScope {
  pipeline: string;
  outbox: string;
  /**
   * Whether the pipeline had dead letters when it started. If so, their messages are left out, or a step that
   * is repeated would deliver them twice.
   */
  hasDeadLetters: boolean;
}

/**
 * A query for the messages that a snapshot sees and a cursor has not delivered. Values are inlined, because
 * COPY takes no parameters. It reads two index ranges, the transactions that were open and those that are new,
 * so that an old open transaction does not make it scan everything published since.
 */
export function messagesBetween(scope: MessageScope, from: Cursor, to: string): string {
  const [start, end] = [parseSnapshot(from.snapshot), parseSnapshot(to)];
  const late = start.inProgress.filter((xid) => includes(end, xid));
  const conditions = [`outbox_name = ${escapeLiteral(scope.outbox)}`];
  if (from.beforeRestore) {
    const seen = (xid: string) =>
      `pg_visible_in_snapshot(${xid}, ${escapeLiteral(from.beforeRestore!.snapshot)})`;
    conditions.push(
      `NOT (id <= ${BigInt(from.beforeRestore.highestId)} AND ${seen('xid')} AND ${seen('coalesce(restored_xid, xid)')})`,
    );
  }
  if (scope.hasDeadLetters) {
    conditions.push(
      `NOT EXISTS (SELECT FROM tide.relay_dlq d WHERE d.pipeline_name = ${escapeLiteral(scope.pipeline)}
                   AND d.outbox_id = m.id AND d.published_at = m.created_at)`,
    );
  }
  const select = `SELECT id, payload, headers, created_at, xid FROM tide.tide_outbox_messages m
                  WHERE ${conditions.join(' AND ')}`;
  return `(${select} AND xid = ANY ('{${late.join()}}'::xid8[])
           UNION ALL
           ${select} AND xid >= '${start.xmax}' AND xid < '${end.xmax}'
                     AND xid <> ALL ('{${end.inProgress.join()}}'::xid8[]))`;
}

/** Like `messagesBetween`, plus the dead letters whose retry was asked for between the two snapshots. */
export function deliveriesBetween(scope: MessageScope, from: Cursor, to: string): string {
  return `(${messagesBetween(scope, from, to)}
           UNION ALL
           SELECT outbox_id, payload, headers, published_at, retry_xid FROM tide.relay_dlq
           WHERE pipeline_name = ${escapeLiteral(scope.pipeline)} AND outbox_name = ${escapeLiteral(scope.outbox)}
             AND retry_xid IS NOT NULL AND pg_visible_in_snapshot(retry_xid, ${escapeLiteral(to)})
             AND NOT pg_visible_in_snapshot(retry_xid, ${escapeLiteral(from.snapshot)}))`;
}

const envelopeOperation = (json: string) =>
  `CASE WHEN ${json} ?| '{before,after}' OR ${json} @> '{"op": "t", "source": {}}' THEN
     CASE ${json} ->> 'op' WHEN 'u' THEN 'update' WHEN 'd' THEN 'delete' WHEN 't' THEN 'truncate' END END`;

/** The `op` header in any usual spelling, else the operation of a Debezium envelope, else an insert. */
const OPERATION = `CASE
  WHEN headers ->> 'op' IS NOT NULL THEN CASE
    WHEN lower(headers ->> 'op') IN ('c', 'i', 'r', 'create', 'insert', 'read') THEN 'insert'
    WHEN lower(headers ->> 'op') IN ('u', 'update', 'upsert') THEN 'update'
    WHEN lower(headers ->> 'op') IN ('d', 'delete') THEN 'delete'
    WHEN lower(headers ->> 'op') IN ('t', 'truncate') THEN 'truncate'
    ELSE headers ->> 'op' END
  WHEN payload ?| '{op,payload}' THEN
    coalesce(${envelopeOperation('payload')}, ${envelopeOperation("(payload -> 'payload')")}, 'insert')
  ELSE 'insert' END`;

/** A query for the columns of `OUTBOX_SHAPE`. */
export function spoolQuery(outbox: string, deliveries: string): string {
  return `SELECT ${escapeLiteral(`outbox_${outbox}:`)} || id || ':0', id, ${OPERATION}, payload, headers, created_at
          FROM ${deliveries} m`;
}

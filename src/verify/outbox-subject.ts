import pg from 'pg';
import { OUTBOX_SHAPE, type SourceTable } from '../batch/batch.js';
import { formatCount } from '../observe/units.js';
import type { Queryable } from '../postgres/database.js';
import type { Subject } from './subject.js';

const SPELLINGS = {
  insert: ['c', 'i', 'r', 'create', 'insert', 'read'],
  update: ['u', 'update', 'upsert'],
  delete: ['d', 'delete'],
  truncate: ['t', 'truncate'],
};

const byHeader = Object.entries(SPELLINGS).map(
  ([op, spellings]) => `WHEN lower(headers ->> 'op') = ANY ('{${spellings.join()}}') THEN '${op}'`,
);

const byEnvelope = (json: string) =>
  `CASE WHEN ${json} ?| '{before,after}' OR ${json} @> '{"op": "t", "source": {}}' THEN
     '{"u": "update", "d": "delete", "t": "truncate"}'::jsonb ->> (${json} ->> 'op') END`;

/** A message's operation, by the manual's rule. */
const OPERATION = `CASE ${byHeader.join(' ')}
  ELSE coalesce(headers ->> 'op', ${byEnvelope('payload')}, ${byEnvelope("(payload -> 'payload')")}, 'insert') END`;

export async function outboxSubject(
  pipeline: string,
  table: SourceTable,
  database: Queryable,
): Promise<Subject> {
  const outbox = pg.escapeLiteral(table.name);
  const letters = `tide.relay_dlq WHERE pipeline_name = ${pg.escapeLiteral(pipeline)}`;
  const isMirror = table.settings.mode === 'mirror';
  // The sweep goes by when a transaction began, so it may take a key's last message before an earlier one.
  // Only the messages after those in the last tenth of their retention are sure to be complete.
  const complete = `id > (SELECT coalesce(max(id), 0) FROM tide.tide_outbox_messages JOIN tide.tide_outbox_config c USING (outbox_name)
    WHERE outbox_name = ${outbox} AND now() - tide_outbox_messages.created_at >= make_interval(hours => c.retention_hours) * 0.9)`;
  const { rows } = await database.query<{ count: string }>(`SELECT count(*) FROM ${letters}`);
  const waiting = Number(rows[0]?.count);
  // Ids are given out again after a restore, so the time of publishing tells such messages apart.
  const key = OUTBOX_SHAPE.columns.filter(({ name }) => name === 'outbox_id' || name === 'created_at');
  return {
    table,
    rule: isMirror ? 'latest' : 'once',
    shape: { ...OUTBOX_SHAPE, key: key.map(({ id }) => id) },
    from: `(SELECT tableoid, ctid, xmin, 'outbox_' || outbox_name || ':' || id || ':0' AS dedup_key, id AS outbox_id,
        ${OPERATION} AS op, payload, headers, created_at
      FROM tide.tide_outbox_messages m WHERE outbox_name = ${outbox} AND ${isMirror ? complete : 'true'}
        AND NOT EXISTS (SELECT FROM ${letters} AND outbox_id = m.id)) messages`,
    warnings: [],
    unchecked: waiting > 0 ? [`Dead letters, which wait in tide.relay_dlq: ${formatCount(waiting)}.`] : [],
  };
}

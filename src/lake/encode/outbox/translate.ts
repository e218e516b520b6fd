import type { DuckDBConnection } from '@duckdb/node-api';
import type { Rejection, TableBatch } from '../../../batch/batch.js';
import { builtin, type Shape } from '../../../batch/shape.js';
import { readSpool, textColumn } from '../../../batch/spool-reader.js';
import { asTableFault } from '../../../errors.js';
import type { Field } from '../../model/fields.js';
import { convert } from '../../values/conversion.js';
import type { TextRows } from '../../values/text-rows.js';
import { queryRows } from '../../work/file-work.js';
import { type OutboxColumn, outboxColumns } from './columns.js';
import { nestedTextOf, textOf } from './exact-json.js';
import { messageIdentity, type MessageIdentity } from './identity.js';
import { envelopePart, fieldPart, messagesSql, oldFieldPart, parsedSql } from './messages.js';
import { misfitSql, roundedType } from './misfits.js';

interface TranslatedOutbox extends MessageIdentity {
  shape: Shape;
  rows: TextRows[];
  columnTypes?: Record<string, string>;
  /** Whether a mirror is emptied before the rows apply. */
  truncate?: boolean;
}

const REJECTIONS_AT_ONCE = 20_000;

const LONG_MESSAGE = 8192;

/** Turns outbox messages into the rows of their table, and rejects those that cannot fit it. */
export async function translateOutbox(
  duck: DuckDBConnection,
  batch: TableBatch,
  adopted: Field[] | undefined,
): Promise<TranslatedOutbox> {
  const { settings } = batch.table;
  const mirror = settings.mode === 'mirror';
  const columns = asTableFault(() => outboxColumns(batch.table, adopted));
  const key = mirror ? settings.key!.map((name) => columns.find((column) => column.name === name)!.id) : [];
  const drawn = columns.filter(({ text }) => !text);
  const settled = columns.map((column) => (adopted ? rounded(column) : column));
  const common = { ...shapeOf(settled, key), ...messageIdentity(columns) };
  if (batch.spools.length === 0) return { ...common, rows: [] };

  const values = columns.map((column) => `${valueSql(column, drawn, mirror)} AS ${textColumn(column.id)}`);
  const oldKey = drawn.flatMap(({ id }, index) =>
    key.includes(id) ? `${textOf(oldFieldPart(index))} AS o${id}` : [],
  );
  const spooled = messagesSql(await Promise.all(batch.spools.map(readSpool)));
  const messages =
    drawn.length > 0 || settings.wire_format === 'debezium'
      ? parsedSql(
          spooled,
          drawn.map(({ name }) => name),
        )
      : spooled;
  const image = drawn.length > 0 ? 'image' : 'NULL AS image';
  let lines = `(SELECT CAST(outbox_id AS BIGINT) AS id, op, ${image}, ${[...values, ...oldKey].join(', ')} FROM ${messages})`;

  const knownOperations = mirror || settings.wire_format === 'debezium';
  const misfit = misfitSql(columns, { adopted: adopted !== undefined, key, knownOperations });
  if (misfit) {
    // DuckDB reads a table thousands of rows at a time, which takes too much memory for long messages. Those go through
    // a view, and are parsed twice.
    const kind = batch.spools.some((spool) => spool.bytes > spool.lines * LONG_MESSAGE) ? 'VIEW' : 'TABLE';
    await duck.run(
      `CREATE OR REPLACE TEMP ${kind} outbox_lines AS SELECT * EXCLUDE (image), ${misfit} AS reason FROM ${lines}`,
    );
    await rejectMisfits(duck, batch);
    lines = '(FROM outbox_lines WHERE reason IS NULL)';
  }

  const selected = columns.map((column, index) => {
    const text = textColumn(column.id);
    if (settled[index] === column) return text;
    return `CAST(${convert(text, column.type, column.target).value} AS VARCHAR) AS ${text}`;
  });
  const size = {
    columns: common.shape.columns,
    unchanged: [],
    lines: batch.spools.reduce((sum, spool) => sum + spool.lines, 0),
    bytes: batch.spools.reduce((sum, spool) => sum + spool.bytes, 0),
  };
  if (!mirror) {
    const sql = `(SELECT ${selected.join(', ')} FROM ${lines})`;
    return { ...common, rows: [{ ...size, sql, kind: 'rows', operations: ['I'] }] };
  }
  const { sql, truncate } = await changesOf(duck, lines, selected, columns, key);
  return { ...common, truncate, rows: [{ ...size, sql, kind: 'changes', operations: ['U', 'D'] }] };
}

function rounded(column: OutboxColumn): OutboxColumn {
  const type = roundedType(column);
  return type ? { ...column, type: builtin(type) } : column;
}

/**
 * A key of `column_types` may name a column or a Postgres type, and a payload's field may well be called `text`. To
 * keep the two apart, each column gets a made-up domain, and its chosen type is tied to that domain.
 */
function shapeOf(columns: OutboxColumn[], key: number[]): Pick<TranslatedOutbox, 'shape' | 'columnTypes'> {
  const domainOf = (id: number) => `outbox column ${id}`;
  const typed = columns.map(({ id, name, type, notNull }) => ({
    id,
    name,
    notNull,
    type: { ...type, domains: [domainOf(id)] },
  }));
  const chosen = columns.flatMap(({ id, chosen }) => (chosen ? [[domainOf(id), chosen] as const] : []));
  return { shape: { columns: typed, key }, columnTypes: Object.fromEntries(chosen) };
}

function valueSql(column: OutboxColumn, drawn: OutboxColumn[], mirror: boolean): string {
  if (column.text) return column.text;
  const field = fieldPart(drawn.indexOf(column));
  // In a log of envelopes, their own keys are the payload's top-level keys too.
  const part = mirror ? field : `coalesce(${field}, ${envelopePart(column.name)})`;
  return typeof column.target === 'string' ? textOf(part) : nestedTextOf(part);
}

async function rejectMisfits(duck: DuckDBConnection, batch: TableBatch): Promise<void> {
  for (let offset = 0; ; offset += REJECTIONS_AT_ONCE) {
    const rejections = await queryRows<Rejection>(
      duck,
      `SELECT CAST(id AS VARCHAR) AS "outboxId", reason FROM outbox_lines WHERE reason IS NOT NULL
       ORDER BY id LIMIT ${REJECTIONS_AT_ONCE} OFFSET ${offset}`,
    );
    if (rejections.length > 0) await batch.reject!(rejections);
    if (rejections.length < REJECTIONS_AT_ONCE) return;
  }
}

/** Messages apply in the order of their ids. An envelope whose key has changed first deletes the old one. */
async function changesOf(
  duck: DuckDBConnection,
  lines: string,
  selected: string[],
  columns: OutboxColumn[],
  key: number[],
) {
  const [{ emptied } = { emptied: null }] = await queryRows<{ emptied: bigint | null }>(
    duck,
    `SELECT max(id) AS emptied FROM ${lines} WHERE op = 'truncate'`,
  );
  const live = emptied === null ? lines : `(FROM ${lines} WHERE id > ${emptied})`;
  const changes = [
    `SELECT CASE op WHEN 'delete' THEN 'D' ELSE 'U' END AS op, 2 * id + 1 AS seq, ${selected.join(', ')} FROM ${live}`,
  ];
  if (columns.every(({ id, text }) => !key.includes(id) || !text)) {
    const oldRow = columns.map(({ id }) => (key.includes(id) ? `o${id}` : 'NULL'));
    changes.push(
      `SELECT 'D', 2 * id, ${oldRow.join(', ')} FROM ${live}
       WHERE op = 'update' AND ${key.map((id) => `o${id} IS NOT NULL`).join(' AND ')}
         AND (${key.map((id) => `o${id} <> ${textColumn(id)}`).join(' OR ')})`,
    );
  }
  return { sql: `(${changes.join(' UNION ALL ')})`, truncate: emptied !== null };
}

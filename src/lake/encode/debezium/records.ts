import { builtin, type Column, type Shape } from '../../../batch/shape.js';
import { textColumn, unchangedColumn } from '../../../batch/spool-reader.js';
import { decimalLsn } from '../../values/lsn.js';
import type { TextRows } from '../../values/text-rows.js';
import { ENVELOPE, type EnvelopeField } from './envelope.js';
import { unavailableJson, zeroJson } from './placeholders.js';
import { objectJson, type Provenance, sourceJson } from './source-block.js';
import { valueJson } from './value-json.js';

/** The size of a `source`, roughly. */
const SOURCE_BYTES = 350;

/**
 * The columns of a Debezium record. Their ids are beyond any `attnum` and a changelog's own columns. Tables store these
 * ids, so they never change.
 */
export const RECORD_SHAPE: Shape = {
  columns: ENVELOPE.map(({ name, type }, index) => ({
    id: 200_001 + index,
    name,
    type: builtin(type),
    notNull: false,
  })),
  key: [],
};

/** The rows of a copy, as the records of a snapshot. */
export function readRecords(rows: TextRows, position: string, from: Provenance): TextRows {
  const now = Date.now();
  const record = {
    before: 'NULL',
    after: imageJson(rows, loggedColumns(rows, from.shape)),
    source: sourceJson(from, { micros: `${now}000`, lsn: String(decimalLsn(position) ?? 0) }),
    op: "'r'",
    ts_ms: String(now),
  };
  return asRecords(rows, record, rows.sql);
}

/** A record for each change, and two for a change of the key: a delete and a create. */
export function changeRecords(rows: TextRows, from: Provenance): TextRows {
  const columns = loggedColumns(rows, from.shape);
  const keyIds = rows.key ?? from.shape.key;
  const key = columns.filter(({ id }) => keyIds.includes(id)).map(({ id }) => textColumn(id));
  const linesWhere = (condition: string) => `(
    SELECT ${['op, seq, commit_lsn, xid, commit_time, change_lsn', ...key].join(', ')},
      ${imageJson(rows, columns)} AS image
    FROM ${rows.sql} WHERE ${condition})`;

  const letter = "CASE line.op WHEN 'I' THEN 'c' ELSE lower(line.op) END";
  const moved = key.map((text) => `old.${text} <> line.${text}`).join(' OR ') || 'false';
  const lines = rows.operations.includes('O')
    ? `(SELECT line.*, CASE WHEN line.op = 'D' THEN line.image ELSE old.image END AS old_image,
          unnest(CASE WHEN ${moved} THEN ['d', 'c'] ELSE [${letter}] END) AS letter
        FROM ${linesWhere("op <> 'O'")} AS line LEFT JOIN ${linesWhere("op = 'O'")} AS old USING (seq))`
    : `(SELECT *, CASE WHEN op = 'D' THEN image END AS old_image, ${letter} AS letter
        FROM ${linesWhere('true')} AS line)`;

  const transaction = { xid: 'xid', commitLsn: 'commit_lsn' };
  const record = {
    before: "CASE WHEN letter <> 'c' THEN old_image END",
    after: "CASE WHEN letter IN ('c', 'u') THEN image END",
    source: sourceJson(from, { micros: 'commit_time', lsn: 'change_lsn', transaction }),
    op: 'letter',
    ts_ms: String(Date.now()),
  };
  return asRecords(rows, record, lines);
}

function loggedColumns(rows: TextRows, shape: Shape): Column[] {
  const wanted = new Set(shape.columns.map(({ id }) => id));
  return rows.columns.filter(({ id }) => wanted.has(id));
}

function imageJson({ operations, unchanged }: TextRows, columns: Column[]): string {
  const hasOldRows = operations.includes('O') || operations.includes('D');
  return objectJson(
    columns.map(({ id, name, type, notNull }) => {
      const choices = [valueJson(textColumn(id), type)];
      if (unchanged.includes(id))
        choices.push(`CASE WHEN ${unchangedColumn(id)} THEN ${unavailableJson(type)} END`);
      if (notNull && hasOldRows) choices.push(`CASE WHEN op IN ('O', 'D') THEN ${zeroJson(type)} END`);
      return [name, `coalesce(${choices.join(', ')}, 'null')`];
    }),
  );
}

function asRecords(rows: TextRows, record: Record<EnvelopeField, string>, from: string): TextRows {
  const { columns } = RECORD_SHAPE;
  const values = columns.map(
    ({ id, name }) => `CAST(${record[name as EnvelopeField]} AS VARCHAR) AS ${textColumn(id)}`,
  );
  const addedBytes = rows.columns.reduce(
    (sum, { name }) => sum + name.length + '"":"",'.length,
    SOURCE_BYTES,
  );
  return {
    sql: `(SELECT ${values.join(', ')} FROM ${from})`,
    kind: 'rows',
    columns,
    operations: ['I'],
    unchanged: [],
    startsSecondHalf: rows.startsSecondHalf,
    lines: rows.lines,
    bytes: rows.bytes + rows.lines * addedBytes,
  };
}

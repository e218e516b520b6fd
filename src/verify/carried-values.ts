// An update that leaves a TOASTed value alone does not repeat it, so a replay carries such values from step
// to step. They are carried as their beginning and their digest, which keeps a step small.
import type { DuckDBConnection } from '@duckdb/node-api';
import { SHOWN_CHARACTERS } from './differences.js';
import type { ComparedColumn, LoggedColumn } from './lake-reader.js';

export interface CarriedValues {
  /** The columns of `steps` that hold them. A NULL there means "as in the step before". */
  names: string[];
  /** More of a select list over an event, which gives those columns. */
  fromEvent: string;
  /** Returns a subquery of `steps` in which each has its values. */
  resolve(duck: DuckDBConnection): Promise<string>;
  /** How to compare them with Postgres. */
  columns: ComparedColumn[];
}

// No Postgres text holds a NUL.
const IS_NULL = "(chr(0) || 'null')";
const UNKNOWN = "(chr(0) || 'unknown')";
const UNDER_OLD_KEY = "(chr(0) || 'moved')";

/** Each change of a row's key takes a pass over all steps. A value that is further back counts as unknown. */
const MOST_KEY_CHANGES = 10;

const abridged = (text: string) =>
  `list_transform([${text}], lambda whole:
     if(length(whole) > ${SHOWN_CHARACTERS}, left(whole, ${SHOWN_CHARACTERS}) || md5(whole), whole))[1]`;

const nameOf = ({ id }: LoggedColumn) => `carried_${id}`;

export function carryValues(columns: LoggedColumn[]): CarriedValues {
  const names = columns.map(nameOf);
  const ofEvent = (column: LoggedColumn) => `, CASE
    WHEN ${column.unchanged} THEN if(op = 'update' AND old_identity = identity, NULL, ${UNDER_OLD_KEY})
    WHEN ${column.unknown ?? 'false'} THEN ${UNKNOWN}
    ELSE coalesce(${abridged(column.stored)}, ${IS_NULL}) END AS ${nameOf(column)}`;
  return {
    names,
    fromEvent: columns.map(ofEvent).join(''),
    resolve: async (duck) => (names.length === 0 ? 'steps' : resolve(duck, names)),
    columns: columns.map((column) => ({
      id: column.id,
      stored: `nullif(${nameOf(column)}, ${IS_NULL})`,
      expected: (text) => abridged(column.expected(text)),
      isPostgresText: false,
      unknown: `${nameOf(column)} IN (${UNKNOWN}, ${UNDER_OLD_KEY})`,
    })),
  };
}

async function resolve(duck: DuckDBConnection, names: string[]): Promise<string> {
  const latest = (name: string) =>
    `coalesce(last_value(${name} IGNORE NULLS) OVER so_far, ${UNKNOWN}) AS ${name}`;
  const filled = `(SELECT * REPLACE (${names.map(latest).join(', ')}) FROM steps
    WINDOW so_far AS (PARTITION BY identity ORDER BY seq, put ROWS UNBOUNDED PRECEDING))`;
  const waits = (name: string) => `steps.${name} = ${UNDER_OLD_KEY}`;
  for (let pass = 0; pass < MOST_KEY_CHANGES; pass++) {
    const waiting = await duck.runAndReadAll(
      `SELECT 1 FROM steps WHERE ${names.map(waits).join(' OR ')} LIMIT 1`,
    );
    if (waiting.currentRowCount === 0) break;
    // The step that removes the old key has the position of the one that puts the new key.
    const { rowsChanged } = await duck.run(`UPDATE steps
      SET ${names.map((name) => `${name} = if(${waits(name)}, removed.${name}, steps.${name})`).join(', ')}
      FROM (FROM ${filled} WHERE NOT put) removed
      WHERE steps.put AND steps.seq = removed.seq
        AND (${names.map((name) => `${waits(name)} AND removed.${name} <> ${UNDER_OLD_KEY}`).join(' OR ')})`);
    if (rowsChanged === 0) break;
  }
  return filled;
}

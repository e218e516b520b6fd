import { literal } from '../../../batch/duckdb-sql.js';
import { textColumn } from '../../../batch/spool-reader.js';
import type { ValueType } from '../../model/value-type.js';
import { convert } from '../../values/conversion.js';
import { duckType } from '../../values/duckdb-types.js';
import { isFloat } from '../../values/duckdb-values.js';
import { holdsPayload, type OutboxColumn } from './columns.js';

interface FitRules {
  /** Somebody else's table gets no `_rescued`, so there a value that would need it does not fit. */
  adopted: boolean;
  /** Ids of a mirror's key columns. Empty for a table that is only appended to. */
  key: number[];
  /** Whether the table has no place for an operation other than the four that are known. */
  knownOperations: boolean;
}

/**
 * The Postgres type to which a column's values are rounded, if such rounding is what anybody expects of the column's
 * type, and so is not a loss.
 */
export function roundedType({ target, text }: OutboxColumn): string | undefined {
  if (target === 'date' && text === 'created_at') return 'date';
  return target === 'float' ? 'float4' : target === 'double' ? 'float8' : undefined;
}

/** Whether a number is too large or too small for a float, which is more than rounding. */
function outOfRange(text: string, value: string, target: ValueType): string {
  const overflows = `isfinite(${value}) AND (${value}) IS DISTINCT FROM TRY_CAST(${text} AS ${duckType(target)})`;
  const vanishes = `(${value}) = 0 AND regexp_matches(${text}, '^[^eE]*[1-9]')`;
  return `(${overflows} OR ${vanishes})`;
}

/**
 * SQL for the reason why a message cannot fit the table, over its `textColumn`s, `op` and `image`. It is NULL
 * where the message fits, and absent if every message does. No reason quotes a value, since reasons are logged.
 */
export function misfitSql(columns: OutboxColumn[], rules: FitRules): string | undefined {
  const isKey = ({ id }: OutboxColumn) => rules.key.includes(id);
  const cases: string[] = [];
  const add = (condition: string, reason?: string) =>
    cases.push(`WHEN ${condition} THEN ${reason ? literal(reason) : 'NULL'}`);
  const check = (column: OutboxColumn) => {
    const text = textColumn(column.id);
    const { value, inexact } = convert(text, column.type, column.target);
    const subject = `${isKey(column) ? 'Key' : 'Required'} column "${column.name}"`;
    const neverNull = ['dedup_key', 'outbox_id', 'created_at'].includes(column.text ?? '');
    if ((column.notNull || isKey(column)) && !neverNull)
      add(`${text} IS NULL`, `${subject} has no value in the message`);
    if (!inexact || (column.text === 'created_at' && !rules.adopted)) return;
    const type = typeof column.target === 'string' ? column.target : column.target.type;
    let lost = `${text} IS NOT NULL AND (${value}) IS NULL`;
    if (rules.adopted && !roundedType(column)) lost = inexact;
    else if (rules.adopted && isFloat(type)) lost += ` OR ${outOfRange(text, value, column.target)}`;
    add(lost, `The value for column "${column.name}" does not fit its type, ${type}`);
  };

  if (rules.knownOperations) {
    add(
      "op NOT IN ('insert', 'update', 'delete', 'truncate')",
      'The op header is not insert, update, delete or truncate',
    );
  }
  if (rules.key.length > 0) add("op = 'truncate'");
  if (columns.some(({ text }) => !text) && !columns.some(holdsPayload)) {
    add(
      "NOT starts_with(coalesce(image, ''), '{')",
      'The payload is not a JSON object, so no column can hold it',
    );
  }
  columns.filter(isKey).forEach(check);
  if (rules.key.length > 0) add("op = 'delete'");
  columns.filter((column) => !isKey(column)).forEach(check);
  return cases.length > 0 ? `CAST(CASE ${cases.join(' ')} END AS VARCHAR)` : undefined;
}

import { literal } from '../../batch/duckdb-sql.js';
import { jsonPointer } from './nested.js';

/** SQL for what is rescued of a column. Each is NULL in the rows that do not need it. */
export interface Rescue {
  name: string;
  /** Postgres's text of a value that the column cannot hold. */
  text?: string;
  /** The JSON of `escapedBytes`. */
  bytes?: string;
}

export function anyRescued(columns: Rescue[]): string {
  return `coalesce(${columns.flatMap(({ text, bytes }) => [text ?? [], bytes ?? []].flat()).join(', ')}) IS NOT NULL`;
}

/** SQL for the JSON that `_rescued` holds for one column, or NULL. */
export function rescuedJson({ text, bytes }: Omit<Rescue, 'name'>): string {
  const json = [text && `CAST(to_json(CAST(${text} AS VARCHAR)) AS VARCHAR)`, bytes].filter(Boolean);
  return `coalesce(${json.join(', ')})`;
}

/** SQL for a row's `_rescued`, which is NULL if nothing is rescued. */
export function rescuedObject(columns: Rescue[]): string {
  if (columns.length === 0) return 'CAST(NULL AS VARCHAR)';
  const members = columns.map(
    (column) => `${literal(`${JSON.stringify(column.name)}:`)} || ${rescuedJson(column)}`,
  );
  return `CASE WHEN ${anyRescued(columns)} THEN '{' || concat_ws(',', ${members.join(', ')}) || '}' END`;
}

/** SQL for the text that a row's `_rescued` holds for a column, or NULL. A list's escaped bytes are no such text. */
export function rescuedText(rescued: string, name: string): string {
  const member = `${rescued}, ${jsonPointer(name)}`;
  return `CASE WHEN json_valid(${rescued}) THEN
    CASE WHEN json_type(${member}) <> 'ARRAY' THEN json_extract_string(${member}) END END`;
}

/** SQL for the number of values in a row's `_rescued`. */
export function rescuedCount(rescued: string): string {
  return `CASE WHEN json_valid(${rescued}) THEN len(json_keys(${rescued})) ELSE 0 END`;
}

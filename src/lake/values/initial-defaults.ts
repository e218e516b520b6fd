import type { DuckDBConnection } from '@duckdb/node-api';
import { literal } from '../../batch/duckdb-sql.js';
import type { Column } from '../../batch/shape.js';
import { type Field, type FieldType, kindOf } from '../model/fields.js';
import { stringifyJson } from '../model/json.js';
import { queryRows } from '../work/file-work.js';
import { convert } from './conversion.js';
import { isBinary, valueText } from './duckdb-values.js';

/** What a field reads as in files that were written before it existed. */
export function initialDefaultSql(field: Field): string {
  const value = field['initial-default'];
  if (value == null || typeof field.type !== 'string') return 'NULL';
  const text = literal(typeof value === 'string' ? value : stringifyJson(value));
  return isBinary(field.type) ? `unhex(${text})` : text;
}

/** A column's default in the JSON form of `initial-default`, or `undefined` if that form cannot hold it exactly. */
export async function initialDefaultOf(
  duck: DuckDBConnection,
  column: Column,
  type: FieldType,
): Promise<unknown> {
  if (typeof type !== 'string' || column.initialDefault === undefined) return undefined;
  const { value, inexact = 'false' } = convert('given', column.type, type);
  const [row] = await queryRows<{ text: string | null; inexact: boolean }>(
    duck,
    `SELECT ${valueText(value, type)} AS text, ${inexact} AS inexact
     FROM (SELECT ${literal(column.initialDefault)} AS given)`,
  );
  return row?.text == null || row.inexact ? undefined : jsonValue(row.text, type);
}

function jsonValue(text: string, type: string): unknown {
  switch (kindOf(type)) {
    case 'boolean':
      return text === 'true';
    case 'int':
      return Number(text);
    case 'long':
      return BigInt(text);
    case 'float':
    case 'double':
      return Number.isFinite(Number(text)) && !Object.is(Number(text), -0) ? Number(text) : undefined;
    case 'date':
    case 'timestamp':
    case 'timestamptz':
      if (!/^\d{4}-[\d :.+-]+$/.test(text)) return undefined;
      return text.replace(' ', 'T').replace(/\+00$/, '+00:00');
    case 'decimal':
      return text.replace(/^(-?)\./, '$10.');
    case 'time':
    case 'string':
    case 'uuid':
    case 'binary':
    case 'fixed':
      return text;
    default:
      return undefined;
  }
}

import { literal } from '../../batch/duckdb-sql.js';
import { allFields, type Field } from '../model/fields.js';
import type { DataFile } from '../model/files.js';
import { stringifyJson } from '../model/json.js';
import { scanDataFiles } from '../parquet/data-scan.js';
import type { Binding, TablePlan } from '../schema/table-plan.js';
import { isFloat } from '../values/duckdb-values.js';
import { fieldColumn, type FileReading } from '../work/file-work.js';
import { exactColumn, storedRows } from './typed-rows.js';

/** What tells a table's rows apart, as 128 bits. */
export interface Identity {
  bindings: Binding[];
  /** SQL over `fieldColumn`s and `exactColumn`s. */
  digest: string;
  /** Changes whenever the digest of a stored row may change. */
  signature: string;
  /** Digests sort as the keys do. */
  keepsOrder: boolean;
}

const TWO_TO_63 = '9223372036854775808::HUGEINT';

/**
 * A key of one or two integers is its own digest, which cannot collide and keeps their order. Any other key is hashed,
 * with the table's UUID in front so that nobody can prepare a collision. A value's rescued text is part of the digest,
 * since two values may be equal after rounding. Without a key, the whole row is the identity.
 */
export function identityOf(plan: TablePlan, key = plan.key): Identity {
  const bindings = key.length > 0 ? key : plan.bindings;
  const parts = bindings.flatMap(({ field, rescuable }) => {
    const column = fieldColumn(field.id);
    // Keys take -0 and +0 for equal, as Postgres does, but whole rows that differ in them are different rows.
    const value = key.length === 0 && holdsFloats(field) ? `CAST(${column} AS VARCHAR)` : column;
    return rescuable ? [value, exactColumn(field.id)] : [value];
  });
  let digest = `md5_number(${sortKey([literal(plan.table.uuid), ...parts])})`;

  const integers = bindings.every(
    ({ field, rescuable }) => !rescuable && ['int', 'long'].includes(field.type as string),
  );
  const [high, low] = bindings.map(
    ({ field }) => `(${fieldColumn(field.id)}::HUGEINT + ${TWO_TO_63})::UHUGEINT`,
  );
  const keepsOrder = integers && high !== undefined && bindings.length <= 2;
  if (keepsOrder) digest = `coalesce(${low ? `(${high} << 64) | ${low}` : high}, ${digest})`;

  const stored = bindings.map(({ column, field }) => [
    field.type,
    field['initial-default'] ?? null,
    column.name,
  ]);
  return { bindings, digest, signature: digest + stringifyJson(stored), keepsOrder };
}

/** The values as bytes that are equal only if the values are, NULL and NaN included, and that sort as they do. */
export function sortKey(values: string[]): string {
  return `create_sort_key(${values.map((value) => `${value}, 'ASC NULLS LAST'`).join(', ')})`;
}

/** Stored rows with their `digest`, `file` and `pos`, and the values of the identity and of `more` columns. */
export async function scanWithDigests(
  work: FileReading,
  files: DataFile[],
  plan: TablePlan,
  identity: Identity,
  more: Binding[] = [],
): Promise<string> {
  const bindings = [...new Set([...identity.bindings, ...more])];
  const fields = [...bindings.map(({ field }) => field), ...(plan.rescued ? [plan.rescued] : [])];
  const exact = bindings.filter(({ rescuable }) => rescuable);
  const rows = storedRows(await scanDataFiles(work, files, fields), exact, plan);
  return `(SELECT *, ${identity.digest} AS digest FROM ${rows})`;
}

function holdsFloats(field: Field): boolean {
  return [field, ...allFields(field.type)].some(({ type }) => isFloat(type));
}

import { literal } from '../../batch/duckdb-sql.js';
import { allFields, type Field } from '../model/fields.js';
import { stringifyJson } from '../model/json.js';
import { scanDataFiles } from '../parquet/data-scan.js';
import type { FilePart } from '../parquet/excerpt.js';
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
 * since two values may be equal after rounding. Without a key, the whole row is the identity. With `perPartition`, rows
 * of different source partitions always differ.
 */
export function identityOf(plan: TablePlan, key = plan.key, perPartition = false): Identity {
  const own = key.length > 0 ? key : plan.bindings.filter((binding) => binding !== plan.partition);
  const bindings = perPartition ? [...own, plan.partition!] : own;
  const parts = bindings.flatMap(({ field, rescuable }) => {
    // Keys take -0 and +0 for equal, as Postgres does, but whole rows that differ in them are different rows.
    const value = key.length === 0 ? exactValue(field) : fieldColumn(field.id);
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

  return { bindings, digest, signature: digest + outlineOf(bindings), keepsOrder };
}

/** Tells rows apart by all that a data file stores of them, so a row with the same digest need not be written again. */
export function contentIdentityOf(plan: TablePlan): Identity {
  const { bindings, rescued } = plan;
  const values = [literal(plan.table.uuid), ...bindings.map(({ field }) => exactValue(field))];
  // `_rescued` may be added halfway through a copy, which must not change the digest of a row that has none.
  const digest = `md5_number(${sortKey([...values, rescued ? fieldColumn(rescued.id) : 'NULL::VARCHAR'])})`;
  return { bindings, digest, signature: values.join() + outlineOf(bindings), keepsOrder: false };
}

function outlineOf(bindings: Binding[]): string {
  return stringifyJson(
    bindings.map(({ column, field }) => [field.type, field['initial-default'] ?? null, column.name]),
  );
}

/** The values as bytes that are equal only if the values are, NULL and NaN included, and that sort as they do. */
export function sortKey(values: string[]): string {
  return `create_sort_key(${values.map((value) => `${value}, 'ASC NULLS LAST'`).join(', ')})`;
}

/** Stored rows with their `digest`, `file` and `pos`, and the values of the identity and of `more` columns. */
export async function scanWithDigests(
  work: FileReading,
  files: FilePart[],
  plan: TablePlan,
  identity: Identity,
  more: Binding[] = [],
): Promise<string> {
  const bindings = [...new Set([...identity.bindings, ...more])];
  const exact = bindings.filter(({ rescuable }) => rescuable);
  const rows = storedRows(
    await scanDataFiles(work, files, scannedFields(plan, bindings), plan.backfill),
    exact,
    plan,
  );
  return `(SELECT *, ${identity.digest} AS digest FROM ${rows})`;
}

/** The fields that hold the exact values of some columns. */
export function scannedFields({ rescued }: TablePlan, bindings: Binding[]): Field[] {
  return [...bindings.map(({ field }) => field), ...(rescued ? [rescued] : [])];
}

/** Floats are compared as text, in which -0 and +0 differ. */
function exactValue(field: Field): string {
  const holdsFloats = [field, ...allFields(field.type)].some(({ type }) => isFloat(type));
  return holdsFloats ? `CAST(${fieldColumn(field.id)} AS VARCHAR)` : fieldColumn(field.id);
}

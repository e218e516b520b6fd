import type { DuckDBConnection } from '@duckdb/node-api';
import type { Field } from '../model/fields.js';
import type { DataFile } from '../model/files.js';
import { compareValues } from '../model/value.js';
import { isFloat, parseValueText, valueText } from '../values/duckdb-values.js';
import { queryRows } from '../work/file-work.js';

/**
 * The files whose bounds overlap the range of the column `lead` in `keys`. `described` gives the files with
 * that field's statistics, which listings usually leave out.
 */
export async function filesInRange(
  duck: DuckDBConnection,
  keys: string,
  { id, type }: Field,
  files: DataFile[],
  described: () => Promise<DataFile[]>,
): Promise<DataFile[]> {
  // Engines have disagreed on the order of UUIDs, and NaN is never in bounds.
  if (typeof type !== 'string' || isFloat(type) || type === 'uuid') return files;
  const [range] = await queryRows<{ low: string; high: string }>(
    duck,
    `SELECT ${valueText('min(lead)', type)} AS low, ${valueText('max(lead)', type)} AS high
     FROM ${keys} HAVING count(lead) = count(*) AND count(*) > 0`,
  );
  const [low, high] = range ? [parseValueText(range.low, type), parseValueText(range.high, type)] : [];
  if (low == null || high == null) return files;

  const statistics = new Map((await described()).map((file) => [file.path, file.statistics]));
  return files.filter((file) => {
    const { min, max } = statistics.get(file.path)?.find((column) => column.fieldId === id) ?? {};
    if (min != null && compareValues(type, min, high) > 0) return false;
    return max == null || compareValues(type, max, low) >= 0;
  });
}

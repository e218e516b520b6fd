import type { Spool } from '../../../batch/batch.js';
import type { Shape } from '../../../batch/shape.js';
import { TidebergError } from '../../../errors.js';
import type { RelationSpool } from './relation-spool.js';

export function rowTooLong(table: string, bytes: number | undefined, limit: number): TidebergError {
  const size = bytes === undefined ? 'a row that is too long' : `a row of ${bytes} bytes`;
  return new TidebergError('table', `${table} has ${size}, and the limit is ${limit}.`, {
    remedy:
      'Raise "max_row_bytes", giving the relay memory to match, or list the column in "exclude_columns".',
  });
}

/** Returns the size of a change that is over the limit, or from which a needed value was omitted for its length. */
export function findLongRow(
  { shape, spools }: { shape: Shape; spools: Map<RelationSpool, Spool> },
  limit: number,
): number | undefined {
  for (const [{ omitted }, { columns, longestLine }] of spools) {
    for (const [column, bytes] of omitted) {
      if (shape.columns.some(({ id }) => id === columns[column]!.id)) return bytes;
    }
    if (longestLine > limit) return longestLine;
  }
  return undefined;
}

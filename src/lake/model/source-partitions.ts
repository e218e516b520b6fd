// A mirror of a partitioned table remembers which partition each row came from, so that dropping one needs nothing of
// Postgres. The data files hold that in a column which the table's schema does not list, so other engines ignore it.
// When such an engine compacts the table, the column is lost. A file's name therefore tells whether all its rows have it.

import type { Field } from './fields.js';
import type { ColumnStatistics, DataFile } from './files.js';

/** Its id is just below those that Iceberg reserves. */
export const PARTITION_FIELD: Field = {
  id: 2_147_483_000,
  name: '_source_partition',
  required: false,
  type: 'long',
};

/** The part of a new file's name that gives the least and greatest partition of its rows. */
export function partitionLabel(statistics: ColumnStatistics[]): string | undefined {
  const { nulls, min, max } = statistics.find(({ fieldId }) => fieldId === PARTITION_FIELD.id) ?? {};
  return nulls === 0 && typeof min === 'bigint' && typeof max === 'bigint' ? `p${min}-${max}` : undefined;
}

/** Undefined if the file does not tell the partition of every row. */
export function partitionRange({ path }: DataFile): { first: number; last: number } | undefined {
  const [, first, last] = /\.p(\d+)-(\d+)\.[^/]*$/.exec(path) ?? [];
  return first === undefined ? undefined : { first: Number(first), last: Number(last) };
}

export function mayHoldPartitions(file: DataFile, partitions: number[]): boolean {
  const { first = 0, last = Infinity } = partitionRange(file) ?? {};
  return partitions.some((oid) => oid >= first && oid <= last);
}

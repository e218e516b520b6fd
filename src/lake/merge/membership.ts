import type { DuckDBConnection } from '@duckdb/node-api';
import { queryRows } from '../work/file-work.js';

/** Up to this size, a plain join is used, since its hash table stays small. */
const JOINED_BYTES = 4 * 1024 * 1024;
const MOST_BITS = 2n ** 28n;

/**
 * A condition that a line's `seq` is among the distinct `seq`s of the query `chosen`. DuckDB takes every text file for
 * tiny, so a join would put whole lines in its hash table. A bitmap, kept in the variable `name`, lets them stream.
 */
export async function seqAmong(
  duck: DuckDBConnection,
  name: string,
  chosen: string,
  bytesOfLines: number,
): Promise<string> {
  const joined = `seq IN (${chosen})`;
  if (bytesOfLines <= JOINED_BYTES) return joined;
  const [found] = await queryRows<{ low: bigint; high: bigint; count: bigint }>(
    duck,
    `SELECT min(seq) AS low, max(seq) AS high, count(*) AS count FROM (${chosen})`,
  );
  const { low, high, count } = found!;
  if (count === 0n) return 'false';
  const inRange = `seq BETWEEN ${low} AND ${high}`;
  if (count === high - low + 1n) return inRange;
  if (high - low > MOST_BITS) return joined;
  await duck.run(`SET VARIABLE ${name} = (SELECT bitstring_agg(seq, ${low}, ${high}) FROM (${chosen}))`);
  return `CASE WHEN ${inRange} THEN get_bit(getvariable('${name}'), (seq - ${low})::INTEGER) = 1 ELSE false END`;
}

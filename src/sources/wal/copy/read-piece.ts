import type { Client } from 'pg';
import type { Spool } from '../../../batch/batch.js';
import type { Column } from '../../../batch/shape.js';
import type { SpoolWriter } from '../../../batch/spool-writer.js';
import { copyText } from '../../../postgres/copy-text.js';
import type { ReplicationPlan } from '../schema/plan.js';
import { quoteIdentifier } from '../table-names.js';
import type { BlockRange, HeapSize } from './block-ranges.js';

/**
 * Runs work inside a savepoint and rolls that back. The snapshot stays while the table's lock is released, so
 * the application's DDL, and the writes queued behind it, wait for one piece at most.
 */
async function releasingLocks<T>(client: Client, work: () => Promise<T>): Promise<T> {
  await client.query('SAVEPOINT piece');
  try {
    return await work();
  } finally {
    await client.query('ROLLBACK TO piece; RELEASE piece');
  }
}

export function measureHeaps(client: Client, oids: number[]): Promise<HeapSize[]> {
  return releasingLocks(client, async () => {
    const { rows } = await client.query<HeapSize>(
      `SELECT coalesce(pg_relation_size(oid) / current_setting('block_size')::int, 0)::float8 AS blocks,
              coalesce(pg_table_size(oid), 0)::float8 AS bytes
       FROM unnest($1::oid[]) oid`,
      [oids],
    );
    return rows;
  });
}

export async function readPiece(
  client: Client,
  source: Pick<ReplicationPlan, 'from' | 'rowFilter'>,
  columns: Column[],
  [start, end]: BlockRange,
  writer: SpoolWriter,
  rowLimit: { bytes: number; error(): Error },
): Promise<Spool> {
  const names = columns.map((column) => quoteIdentifier(column.name)).join(', ');
  const conditions = [`ctid >= '(${start},0)'`, `ctid < '(${end},0)'`];
  if (source.rowFilter) conditions.push(`(${source.rowFilter})`);
  const query = `SELECT ${names} FROM ${source.from} WHERE ${conditions.join(' AND ')}`;
  const lines = await releasingLocks(client, () =>
    copyText(client, query, (chunk) => {
      // In slices, because the writer knows a line's length exactly only if it is longer than the chunk.
      for (let at = 0; at < chunk.length; at += rowLimit.bytes)
        writer.copyText(chunk.subarray(at, at + rowLimit.bytes));
      if (writer.longestLine > rowLimit.bytes) throw rowLimit.error();
    }),
  );
  return writer.finish('rows', columns, { lines });
}

import type { Queryable } from '../../../postgres/database.js';
import { PgSnapshot } from './pg-snapshot.js';

export interface Writer {
  oid: number;
  /** A transaction has only this id until it first writes, so `xid` may repeat it. */
  virtualXid: string;
  /** This id is the only one that is sure to survive a PREPARE TRANSACTION. */
  xid: string;
  pid: number | null;
}

/**
 * The transactions that have written to any of the tables and are not yet visible. One that wrote before the
 * table was published never sends those rows, so a copy must not start until it has ended.
 */
export async function readWriters(
  database: Queryable,
  oids: number[],
): Promise<{ writers: Writer[]; snapshot: PgSnapshot }> {
  const { rows } = await database.query<{ writers: Writer[]; snapshot: string }>(
    `WITH locks AS MATERIALIZED (SELECT * FROM pg_locks WHERE granted)
     SELECT pg_current_snapshot()::text AS snapshot, coalesce(json_agg(writer), '[]') AS writers
     FROM (SELECT DISTINCT t.relation::int8 AS oid, t.pid,
                  coalesce((SELECT x.transactionid::text FROM locks x
                            WHERE x.virtualtransaction = t.virtualtransaction AND x.locktype = 'transactionid'
                            ORDER BY age(x.transactionid) DESC LIMIT 1), t.virtualtransaction) AS xid,
                  t.virtualtransaction AS "virtualXid"
           FROM locks t
           WHERE t.locktype = 'relation' AND t.relation = ANY ($1::oid[])
             AND t.mode IN ('RowExclusiveLock', 'AccessExclusiveLock')
             AND t.database = (SELECT oid FROM pg_database WHERE datname = current_database())) writer`,
    [oids],
  );
  return { writers: rows[0]!.writers, snapshot: new PgSnapshot(rows[0]!.snapshot) };
}

export function sameWriter(a: Writer, b: Writer): boolean {
  return a.oid === b.oid && (a.virtualXid === b.virtualXid || a.xid === b.xid);
}

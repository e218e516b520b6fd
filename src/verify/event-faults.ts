// Faults that a log shows by itself, even where it ends in the right rows.
import type { DuckDBConnection } from '@duckdb/node-api';
import type { Difference } from './report.js';
import { keyValues } from './row-forms.js';

interface FaultSearch {
  /** Empty if the table has no key. */
  keyNames: string[];
  /** False for a log of inserts alone, in which a key may well come twice. */
  complete: boolean;
  limit: number;
}

/** Finds the repeats in the table `events`, and deletes them there so that they count only once. */
export async function takeOutDoubled(duck: DuckDBConnection, search: FaultSearch) {
  // Equal rows of a table without a key may share a position, and only their number tells.
  await duck.run(`CREATE OR REPLACE TEMP TABLE doubled AS
    SELECT * FROM (SELECT rowid AS place, identity, op, commit_lsn, seq, shares_position FROM events)
    WHERE NOT shares_position OR ${search.keyNames.length > 0}
    QUALIFY row_number() OVER (PARTITION BY seq, op, if(shares_position, identity, NULL) ORDER BY place) > 1;
    DELETE FROM events WHERE rowid IN (SELECT place FROM doubled)`);
  return describe(duck, 'doubled', 'extra', search);
}

/**
 * Finds in the table `steps` those that cannot follow the ones before them. With a key, a lost update that a later
 * one replaces leaves no trace.
 */
export async function findLost(duck: DuckDBConnection, search: FaultSearch) {
  const impossible =
    search.keyNames.length > 0
      ? 'put = coalesce(lag(put) OVER (PARTITION BY era, identity ORDER BY seq, put), false)'
      : `NOT put AND row_number() OVER (PARTITION BY era, identity, put ORDER BY seq)
           > count(*) FILTER (put) OVER (PARTITION BY era, identity)`;
  await duck.run(`CREATE OR REPLACE TEMP TABLE lost AS
    SELECT identity, op, commit_lsn, seq FROM steps WHERE ${search.complete} QUALIFY ${impossible}`);
  return describe(duck, 'lost', 'missing', search);
}

async function describe(
  duck: DuckDBConnection,
  table: string,
  kind: Difference['kind'],
  search: FaultSearch,
) {
  const result = await duck.runAndReadAll(`SELECT identity, op, commit_lsn::VARCHAR AS commit_lsn,
    (SELECT count(*) FROM ${table}) AS total FROM ${table} ORDER BY seq, identity LIMIT ${search.limit}`);
  const rows = result.getRowObjectsJS() as {
    identity: string;
    op: string;
    commit_lsn: string;
    total: bigint;
  }[];
  const differences = rows.map(({ identity, op, commit_lsn }): Difference => {
    const values = keyValues(identity);
    const names = op === 'truncate' ? [] : search.keyNames;
    const key = Object.fromEntries(names.map((name, index) => [name, values[index] ?? null]));
    return { kind, key, event: { op, commit_lsn } };
  });
  return { count: Number(rows[0]?.total ?? 0), differences };
}

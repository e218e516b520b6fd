import { setTimeout as sleep } from 'node:timers/promises';
import type { Queryable } from '../postgres/database.js';
import { type Finding, warning } from './finding.js';

/** Postgres hides when another role's transaction began, so a long one is recognised by watching it for a while. */
const WATCH_MS = 3000;
const POLL_MS = 100;
const MOST_NAMED = 5;

interface BlockingTransaction {
  xid: string;
  pid: number | null;
  role: string | null;
  database: string | null;
  /** A prepared transaction's identifier, as a SQL literal. */
  gid: string | null;
}

/** A new slot waits for every transaction that has written, in any database of the server. */
export async function checkSlotBlockers(database: Queryable): Promise<Finding[]> {
  let open = await readOpenTransactions(database);
  for (const end = performance.now() + WATCH_MS; open.length > 0 && performance.now() < end;) {
    await sleep(POLL_MS);
    const before = new Set(open.map(({ xid }) => xid));
    open = (await readOpenTransactions(database)).filter(({ xid }) => before.has(xid));
  }
  const running = open.filter(({ gid }) => gid === null);
  const prepared = open.filter(({ gid }) => gid !== null);
  return [
    ...(running.length > 0 ? [runningWarning(running)] : []),
    ...(prepared.length > 0 ? [preparedWarning(prepared)] : []),
  ];
}

async function readOpenTransactions(database: Queryable): Promise<BlockingTransaction[]> {
  // A subtransaction holds a lock of its own, so each session is listed by its oldest.
  const { rows } = await database.query<BlockingTransaction>(
    `(SELECT DISTINCT ON (l.pid) l.transactionid::text AS xid, l.pid, a.usename AS role, a.datname AS database,
             NULL AS gid
      FROM pg_locks l LEFT JOIN pg_stat_activity a USING (pid)
      WHERE l.locktype = 'transactionid' AND l.mode = 'ExclusiveLock' AND l.granted AND l.pid IS NOT NULL
      ORDER BY l.pid, age(l.transactionid) DESC)
     UNION ALL
     SELECT transaction::text, NULL, owner, database, quote_literal(gid) FROM pg_prepared_xacts`,
  );
  return rows;
}

function runningWarning(running: BlockingTransaction[]): Finding {
  const names = running.map(({ pid, role }) => `process ${pid}${role ? ` of ${role}` : ''}`);
  const pids = running.map(({ pid }) => pid).join(', ');
  return warning(
    'transactions',
    `A new slot has to wait for transactions that have written and stay open: ${listed(names)}.`,
    `SELECT pid, datname, xact_start, state, query FROM pg_stat_activity WHERE pid IN (${pids}); -- as a member of pg_monitor`,
  );
}

function preparedWarning(prepared: BlockingTransaction[]): Finding {
  // Only the transaction's coordinator knows whether to commit or roll back, so the remedy must do neither when it is
  // pasted.
  const choices = prepared.slice(0, MOST_NAMED).map(({ gid, database }) => {
    const choice = `In database ${database}, unless its coordinator will: COMMIT PREPARED ${gid}; or ROLLBACK PREPARED ${gid};`;
    return `-- ${choice.replace(/[\r\n]/g, ' ')}`;
  });
  return warning(
    'transactions',
    `A new slot has to wait for prepared transactions: ${listed(prepared.map(({ gid }) => gid!))}.`,
    ['SELECT * FROM pg_prepared_xacts;', ...choices].join('\n'),
  );
}

function listed(names: string[]): string {
  const more = names.length - MOST_NAMED;
  return names.slice(0, MOST_NAMED).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

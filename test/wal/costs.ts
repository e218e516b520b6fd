import { waitFor } from '../support/wait-for.js';
import type { Mirror } from './mirror.js';

/** Rows that scans have read of each table, by Postgres's own count. A session reports them at the latest as it ends. */
async function rowsRead({ db }: Mirror): Promise<Map<string, number>> {
  await waitFor(() =>
    db.value(
      "SELECT count(*) = 0 FROM pg_stat_activity WHERE datname = current_database() AND application_name ~ 'tideberg'",
    ),
  );
  const rows = await db.rows(
    'SELECT relname, seq_tup_read::int AS read FROM pg_stat_user_tables WHERE schemaname <> $1',
    ['tide'],
  );
  return new Map(rows.map(({ relname, read }) => [relname, read]));
}

async function rowsWritten(mirror: Mirror, table: string): Promise<number> {
  const { snapshots } = await mirror.metadata(table);
  const deliveries = snapshots.filter(({ summary }) => summary.operation !== 'replace');
  return deliveries.reduce((sum, { summary }) => sum + Number(summary['added-records'] ?? 0), 0);
}

/** Runs statements and then the relay. Tells the rows that the relay read of each table, and wrote to each of `tables`. */
export async function costOf(mirror: Mirror, tables: string[], ...statements: string[]) {
  // In a session of their own, so that what the statements themselves read is counted before the relay starts.
  const session = await mirror.db.connect();
  await session.query("SET application_name = 'tideberg test'");
  for (const statement of statements) await session.query(statement);
  await session.end();
  const readBefore = await rowsRead(mirror);
  const writtenBefore = await Promise.all(tables.map((table) => rowsWritten(mirror, table)));
  await mirror.once();

  const read = [...(await rowsRead(mirror))].map(
    ([name, rows]) => [name, rows - (readBefore.get(name) ?? 0)] as const,
  );
  const written = await Promise.all(
    tables.map(
      async (table, index) => [table, (await rowsWritten(mirror, table)) - writtenBefore[index]] as const,
    ),
  );
  const some = (counts: (readonly [string, number])[]) =>
    Object.fromEntries(counts.filter(([, rows]) => rows > 0));
  return { read: some(read), written: some(written) };
}

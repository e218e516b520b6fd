import { rowsWritten } from '../lake-writes.js';
import type { Server } from '../server.js';
import type { UserTable } from './seed.js';

export interface Reread {
  table: string;
  reason: string;
  read: number;
  written: number;
}

export const isRewrite = ({ read, written }: Reread): boolean => read > 0 && written > read / 2;

/** The copies in a stretch of the relay's log, except the first ones of new tables. */
export async function findRereads(
  db: Server,
  logs: Record<string, unknown>[],
  tables: { before: UserTable[]; after: UserTable[] },
  since: number,
): Promise<Reread[]> {
  const rereads: Reread[] = [];
  for (const { id, oid } of tables.after) {
    const lines = logs.filter(({ table }) => table === id);
    const copies = lines.filter(({ msg }) => msg === 'Copied');
    const earlier = tables.before.find((table) => table.id === id || table.oid === oid);
    if (!earlier || copies.length === 0) continue;
    const reason = lines.find(({ msg }) => msg === 'Copying the table again')?.reason as string | undefined;
    rereads.push({
      table: id,
      reason: earlier.id === id ? (reason ?? 'the log gives no reason') : `it was renamed from ${earlier.id}`,
      read: copies.reduce((sum, { rows }) => sum + Number(rows), 0),
      written: (await rowsWritten(db, id, since)).bySource,
    });
  }
  return rereads;
}

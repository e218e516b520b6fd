import type { SourceContext } from '../../source.js';
import { later, parseLsn } from '../lsn.js';
import { markOfTransaction, type TransactionMark } from '../tables/checkpoint-state.js';
import { peek, type Stretch } from '../transport/peek.js';
import { PeekRows } from '../transport/peek-rows.js';
import { decodeMessage, type PgoutputHandler } from './pgoutput.js';

/** The transactions that the slot holds at the LSNs of these. It reads that far, and leaves the slot where it is. */
export async function findTransactions(
  wanted: TransactionMark[],
  from: Pick<Stretch, 'slot' | 'publications'>,
  { database, signal }: SourceContext,
): Promise<TransactionMark[]> {
  const positions = new Set(wanted.map(({ commitLsn }) => parseLsn(commitLsn)));
  const found: TransactionMark[] = [];
  const ignore = () => {};
  const handler: PgoutputHandler = {
    begin: (transaction) => {
      if (positions.has(transaction.commitLsn)) found.push(markOfTransaction(transaction));
    },
    ...{ commit: ignore, relation: ignore, change: ignore, truncate: ignore },
  };
  const rows = new PeekRows({
    // No row is needed, so the long ones are dropped as they arrive.
    maxRowBytes: 64 * 1024,
    excludedColumns: () => undefined,
    message: (buffer, start, end) => decodeMessage(buffer, start, end, handler),
  });
  const end = [...positions].reduce(later) + 1n;
  await database.session((client) => peek(client, { ...from, end }, (chunk) => rows.push(chunk)), signal);
  return found;
}

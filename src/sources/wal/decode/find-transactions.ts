import type { SourceContext } from '../../source.js';
import { later, parseLsn } from '../lsn.js';
import { PeekRows } from '../transport/peek-rows.js';
import { peek, type PeekRange } from '../transport/peek.js';
import { fingerprintOf, type TransactionFingerprint } from './fingerprint.js';
import { decodeMessage, type PgoutputHandler } from './pgoutput.js';

/** Returns the transactions that the slot holds at the LSNs of the wanted ones. It does not move the slot. */
export async function findTransactions(
  wanted: TransactionFingerprint[],
  from: Pick<PeekRange, 'slot' | 'publications'>,
  { database, signal }: SourceContext,
): Promise<TransactionFingerprint[]> {
  const positions = new Set(wanted.map(({ commitLsn }) => parseLsn(commitLsn)));
  const found: TransactionFingerprint[] = [];
  const ignore = () => {};
  const handler: PgoutputHandler = {
    begin: (transaction) => {
      if (positions.has(transaction.commitLsn)) found.push(fingerprintOf(transaction));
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

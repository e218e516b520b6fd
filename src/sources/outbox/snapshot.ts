/** A set of transactions, as in a `pg_snapshot`: all below `xmax` but those in progress. */
export interface TransactionSet {
  xmax: bigint;
  inProgress: bigint[];
}

export const NO_TRANSACTIONS = '1:1:';

export function parseSnapshot(text: string): TransactionSet {
  const [, xmax = '', inProgress = ''] = text.split(':');
  return { xmax: BigInt(xmax), inProgress: inProgress ? inProgress.split(',').map(BigInt) : [] };
}

export function formatSnapshot({ xmax, inProgress }: TransactionSet): string {
  const below = [...new Set(inProgress)].filter((xid) => xid < xmax).sort((a, b) => (a < b ? -1 : 1));
  return `${below[0] ?? xmax}:${xmax}:${below.join(',')}`;
}

export function includes(snapshot: TransactionSet, xid: bigint): boolean {
  return xid < snapshot.xmax && !snapshot.inProgress.includes(xid);
}

import { formatLsn } from '../lsn.js';
import type { Transaction } from './pgoutput.js';

/** Tells a transaction from another that got the same LSN on another timeline. It is stored in checkpoints. */
export interface TransactionFingerprint {
  commitLsn: string;
  xid: number;
  commitTime: string;
}

export function fingerprintOf({ commitLsn, xid, commitTime }: Transaction): TransactionFingerprint {
  return { commitLsn: formatLsn(commitLsn), xid, commitTime: String(commitTime) };
}

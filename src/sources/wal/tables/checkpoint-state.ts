import { createHash } from 'node:crypto';
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import type { Checkpoint } from '../../../batch/batch.js';
import type { TableSettings } from '../../../batch/table-settings.js';
import type { Origin } from '../../lineage/origin.js';
import { formatLsn, parseLsn } from '../lsn.js';
import type { Layout } from '../schema/definition.js';
import type { Transaction } from '../decode/pgoutput.js';

/** What a table's checkpoint holds beside its position. */
export interface TableState {
  version: 1;
  generation: string;
  addressId: string;
  /** Absent in format version 1, like the next two. */
  origin?: Origin;
  writtenAt?: number;
  /** The last transaction that changed the table. A database that has it has all that the lake holds. */
  lastTransaction?: TransactionMark;
  /** Of the settings that decide what the rows look like. */
  contentDigest: string;
  settingsDigest: string;
  layout: Layout;
  /** Oldest first: layouts under which changes before `until` may have been made. */
  earlier: { layout: Layout; until: string }[];
  /** The resync requests that the rows already answer. */
  resyncs: string[];
}

/** Tells a transaction from one that got the same LSN on another timeline. */
export interface TransactionMark {
  commitLsn: string;
  xid: number;
  commitTime: string;
}

export function markOfTransaction({ commitLsn, xid, commitTime }: Transaction): TransactionMark {
  return { commitLsn: formatLsn(commitLsn), xid, commitTime: String(commitTime) };
}

/** Format version 1 kept none. Its changes then count as one transaction that ends at the position. */
export function lastTransactionIn(lake: { checkpoint?: Checkpoint; state?: TableState }) {
  const { checkpoint, state } = lake;
  if (!checkpoint || state?.origin) return state?.lastTransaction;
  return markOfTransaction({ commitLsn: parseLsn(checkpoint.position) - 1n, xid: 0, commitTime: 0n });
}

/** Compressed, because every commit rewrites it with the table's metadata. */
export function encodeState(state: TableState): string {
  return deflateRawSync(JSON.stringify(state)).toString('base64');
}

export function decodeState(text: string | undefined): TableState | undefined {
  try {
    const state = JSON.parse(inflateRawSync(Buffer.from(text ?? '', 'base64')).toString()) as TableState;
    return state.version === 1 ? state : undefined;
  } catch {
    return undefined;
  }
}

function digest(value: unknown): string {
  const sortKeys = (_key: string, part: unknown) =>
    part && typeof part === 'object' && !Array.isArray(part)
      ? Object.fromEntries(Object.entries(part).sort(([a], [b]) => (a < b ? -1 : 1)))
      : part;
  return createHash('sha256').update(JSON.stringify(value, sortKeys)).digest('base64url').slice(0, 16);
}

export const settingsDigest = (settings: TableSettings): string => digest(settings);

/** A log keeps its rows when its column types change; only a mirror can be made again. */
export function contentDigest({ mode, wire_format, column_types = {} }: TableSettings): string {
  return digest([mode, wire_format, mode === 'mirror' ? column_types : {}]);
}

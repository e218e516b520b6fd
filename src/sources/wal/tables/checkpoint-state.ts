import { createHash } from 'node:crypto';
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import type { Checkpoint } from '../../../batch/batch.js';
import type { TableSettings } from '../../../batch/table-settings.js';
import type { Origin } from '../../lineage/origin.js';
import { fingerprintOf, type TransactionFingerprint } from '../decode/fingerprint.js';
import { parseLsn } from '../lsn.js';
import { type TableDefinition, type EarlierDefinition } from '../schema/definition.js';

/** What a table's checkpoint in the lake holds beside its position. The keys are a stored format. */
export interface CheckpointState {
  version: 1;
  /** The slot's generation. See offset-row.ts. */
  generation: string;
  addressId: string;
  /** This and the next two are absent in commits of format version 1. */
  origin?: Origin;
  writtenAt?: number;
  /** The last transaction that changed the table. A database that has it has all that the lake holds. */
  lastTransaction?: TransactionFingerprint;
  /** A digest of the settings that decide what the rows look like. If it changes, the table is copied again. */
  contentDigest: string;
  settingsDigest: string;
  /** The table's definition at this commit. */
  layout: TableDefinition;
  /** The definitions that changes after this commit may still have been made under, oldest first. */
  earlier: readonly EarlierDefinition[];
  /** The resync requests that the rows already answer. */
  resyncs: readonly string[];
}

/**
 * The last transaction that a checkpoint includes. Format version 1 stored none, so all its changes count as
 * one transaction that ends at the position.
 */
export function lastTransactionIn(lake: { checkpoint?: Checkpoint; checkpointState?: CheckpointState }) {
  const { checkpoint, checkpointState: state } = lake;
  if (!checkpoint || state?.origin) return state?.lastTransaction;
  return fingerprintOf({ commitLsn: parseLsn(checkpoint.position) - 1n, xid: 0, commitTime: 0n });
}

/** The state is compressed, because every commit rewrites it with the table's metadata. */
export function encodeState(state: CheckpointState): string {
  return deflateRawSync(JSON.stringify(state)).toString('base64');
}

export function decodeState(text: string | undefined): CheckpointState | undefined {
  try {
    const state = JSON.parse(inflateRawSync(Buffer.from(text ?? '', 'base64')).toString()) as CheckpointState;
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

/** `column_types` counts only for a mirror, because a log table keeps its rows and cannot be made again. */
export function contentDigest({ mode, wire_format, column_types = {} }: TableSettings): string {
  return digest([mode, wire_format, mode === 'mirror' ? column_types : {}]);
}

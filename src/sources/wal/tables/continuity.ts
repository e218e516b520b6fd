// Whether a table's last commit in the lake, plus the stream from the stored position, adds up to the table.
//
// After a failover the same LSNs are used again for other changes, so being "at or before our position" proves
// nothing. A commit counts only if this database recorded that very position for that very table, or if the
// stream shows the last transaction that went into it.

import { earlier, formatLsn, later, type Lsn, parseLsn } from '../lsn.js';
import type { KnownTable } from '../schema/selection.js';
import type { TableState } from './checkpoint-state.js';

export interface RememberedTable extends KnownTable {
  /** The position of its last commit. Present while the table is in step. */
  position?: string;
  /** Why it is not. */
  gap?: string;
  /** The positions of later commits, which may or may not have landed. */
  offered?: string[];
  /** Present while `position` lies in WAL that this server does not have. */
  carried?: Carried;
}

export interface Carried {
  /** Where the table's changes go on in this server's WAL. */
  resumeAt: string;
  /** The system catalogs were made anew, so their row versions and some oids differ from the stored ones. */
  upgraded?: boolean;
}

/** What the offset row says of one table. */
export interface StoredPlace {
  generations: string[];
  cause: string | undefined;
  /** Where the stream starts. */
  position: Lsn;
  intent: Lsn;
  table: RememberedTable | undefined;
}

export type Standing =
  | { is: 'in-step'; carried?: Carried }
  /** The changes that it lacks cannot be had from the slot. */
  | { is: 'missing-changes'; reason: string }
  /** The slot has all that we failed to deliver, but the lake has lost what we did deliver. */
  | { is: 'set-back'; reason: string };

export interface LakeCommit {
  position: string;
  state: Pick<TableState, 'generation' | 'origin' | 'lastTransaction'>;
}

export function hasRecordOf({ position, state }: LakeCommit, place: StoredPlace): boolean {
  const { table, generations } = place;
  if (state.generation === generations[0]) {
    if (position === table?.position || table?.offered?.includes(position)) return true;
    // Format version 1 recorded only the highest position that it had offered for any table.
    return !state.origin && parseLsn(position) <= place.intent;
  }
  return !state.origin && generations.includes(state.generation);
}

/** `confirmed` tells whether this database has the commit's last transaction, and the DDL that the commit shows. */
export function standingOf(
  commit: LakeCommit,
  place: StoredPlace,
  confirmed: { transaction: boolean; layout: boolean },
): Standing {
  const { table } = place;
  const position = parseLsn(commit.position);
  const missing = (reason: string): Standing => ({ is: 'missing-changes', reason });
  if (commit.state.generation !== place.generations[0])
    return missing(place.cause ?? 'the slot was replaced');
  if (commit.position === table?.position) return { is: 'in-step', carried: table.carried };
  if (position >= place.position && hasRecordOf(commit, place)) return { is: 'in-step' };

  const wentBack = 'the database has gone back to an earlier state';
  if (!table?.position) {
    return missing(
      table?.gap ?? (position >= place.position ? wentBack : 'it was out of the pipeline for a time'),
    );
  }
  const recorded = parseLsn(table.carried?.resumeAt ?? table.position);
  if (position < earlier(recorded, place.position))
    return { is: 'set-back', reason: 'its Iceberg table has gone back to an earlier state' };

  const { origin, lastTransaction } = commit.state;
  const shared = earlier(position, recorded);
  const end = lastTransaction ? parseLsn(lastTransaction.commitLsn) + 1n : 0n;
  if (!origin || !confirmed.layout || (end > shared && !confirmed.transaction)) return missing(wentBack);
  return { is: 'in-step', carried: { resumeAt: formatLsn(later(shared, end)) } };
}

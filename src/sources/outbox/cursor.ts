import type { RememberedOrigin } from '../lineage/judge.js';
import type { Origin } from '../lineage/origin.js';

/** Which messages of an outbox are in the lake. It is stored as JSON. */
export interface Cursor {
  outbox: string;
  /** A `pg_snapshot`: the messages of every transaction that it sees are delivered. */
  snapshot: string;
  /** When the snapshot was taken, by the database's clock. */
  takenAt: string;
  highestId: string;
  /** After a restore or a rollback, the lake may already hold any message up to this id. */
  doubtfulUpTo: string;
  /** Present while an outbox is read again after a restore. It says what the original cluster had delivered. */
  beforeRestore?: Pick<Cursor, 'snapshot' | 'highestId'>;
}

/** A cursor, and the position under which the sink stores it. */
export interface CursorAtPosition {
  position: string;
  cursor: Cursor;
}

/** What a checkpoint in the lake holds beside its position. */
export interface OutboxCheckpointState {
  origin: Origin;
  writtenAt?: number;
  cursor: Cursor;
}

/** The JSON in the offset row. `tide.delivered_snapshot` reads `origin` and `cursor.snapshot`. */
export interface OffsetState {
  origin: RememberedOrigin;
  cursor?: Cursor;
  /** The commit that is about to be made. It is saved first, so that this database recognises it afterwards. */
  next?: CursorAtPosition;
}

export function highestOf(...ids: (string | null | undefined)[]): string {
  return String(ids.map((id) => BigInt(id ?? 0)).reduce((most, id) => (id > most ? id : most), 0n));
}

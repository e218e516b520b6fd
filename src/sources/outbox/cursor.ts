import type { Remembered } from '../lineage/judge.js';
import type { Origin } from '../lineage/origin.js';

/** Which messages of an outbox are in the lake. Survives JSON. */
export interface Cursor {
  outbox: string;
  /** A `pg_snapshot`: the messages of every transaction that it sees are delivered. */
  snapshot: string;
  /** When the snapshot was taken, by the database's clock. */
  takenAt: string;
  highestId: string;
  /** After a restore or a rollback, the lake may already hold any message up to this id. */
  doubtfulUpTo: string;
  /** While a restored outbox is read again: what was delivered from the cluster that it was dumped from. */
  beforeRestore?: Pick<Cursor, 'snapshot' | 'highestId'>;
}

/** A cursor, and the position under which the sink stores it. */
export interface Place {
  position: string;
  cursor: Cursor;
}

/** The state of a sink's checkpoint. */
export interface LakeState {
  origin: Origin;
  writtenAt?: number;
  cursor: Cursor;
}

/** The state of the offset. `tide.delivered_snapshot` reads `origin` and `cursor.snapshot`. */
export interface OffsetState {
  origin: Remembered;
  cursor?: Cursor;
  /** Saved before each commit to the sink. */
  next?: Place;
}

export function highestOf(...ids: (string | null | undefined)[]): string {
  return String(ids.map((id) => BigInt(id ?? 0)).reduce((most, id) => (id > most ? id : most), 0n));
}

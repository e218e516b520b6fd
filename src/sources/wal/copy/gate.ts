import type { PgSnapshot } from './pg-snapshot.js';
import { sameWriter, type Writer } from './writers.js';

/** What must be visible to the snapshot under which a table or some of its partitions are first read. */
export class CopyGate {
  /** The open transactions that were writing when the wait began. Absent until they have been read. */
  writers: readonly Writer[] | undefined;

  constructor(
    /** The tables and partitions that are to be read. */
    readonly oids: ReadonlySet<number>,
    /** The transactions whose changes were skipped. */
    readonly skippedXids = new Set<number>(),
  ) {}

  get hasNoWriters(): boolean {
    return this.writers?.length === 0;
  }

  /** Takes the transactions that write to any table now. Those that began since the first call do not count. */
  noteWriters(open: Writer[]): void {
    const before = this.writers;
    this.writers = open.filter(
      (writer) => this.oids.has(writer.oid) && (before?.some((old) => sameWriter(old, writer)) ?? true),
    );
  }

  /** Returns whether the snapshot sees every transaction that was skipped. */
  forgetVisible(snapshot: PgSnapshot): boolean {
    for (const xid of this.skippedXids) if (snapshot.sees(xid)) this.skippedXids.delete(xid);
    return this.skippedXids.size === 0;
  }
}

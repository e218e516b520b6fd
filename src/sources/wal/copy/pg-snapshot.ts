import type { Queryable } from '../../../postgres/database.js';

/** Which transactions a query saw, from the text of `pg_current_snapshot()`. */
export class PgSnapshot {
  private readonly firstUnassigned: number;
  private readonly running: Set<number>;

  constructor(readonly text: string) {
    const [, xmax = '', running = ''] = text.split(':');
    // The stream gives only the low 32 bits of a transaction id.
    const low = (xid: string) => Number(BigInt.asUintN(32, BigInt(xid)));
    this.firstUnassigned = low(xmax);
    this.running = new Set(running.split(',').filter(Boolean).map(low));
  }

  static async current(database: Queryable): Promise<PgSnapshot> {
    const { rows } = await database.query<{ text: string }>('SELECT pg_current_snapshot()::text AS text');
    return new PgSnapshot(rows[0]!.text);
  }

  /** For a transaction that has committed. */
  sees(xid: number): boolean {
    return ((xid - this.firstUnassigned) | 0) < 0 && !this.running.has(xid);
  }
}

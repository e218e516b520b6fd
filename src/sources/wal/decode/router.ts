import type { LegacyEncoding } from '../../../postgres/encoding.js';
import { later, type Lsn } from '../lsn.js';
import type { LongMessageHandler, Omission } from '../transport/long-message.js';
import {
  type ChangeKind,
  decodeMessage,
  malformed,
  type PgoutputHandler,
  type Relation,
  type Transaction,
} from './pgoutput.js';
import type { OpenTransaction, TableChanges } from './table-changes.js';

export interface Subscriber {
  /** Where the table's changes in this transaction go, if it wants them. */
  changesFor(transaction: Transaction): TableChanges | undefined;
  /** Whether those changes go into the next commit, rather than wait for a copy. */
  readonly flowing: boolean;
  /** Whether it keeps a column of this name out of the lake, as far as it knows by now. */
  excludes(column: string): boolean;
}

/** What has arrived for the next commit. */
export interface Backlog {
  changes: number;
  bytes: number;
  /** On the clock of `performance.now()`. */
  since: number;
  oldestCommit: Date;
}

/** Decodes what a transport delivers, and spools each change for the tables that want it. */
export class Router implements PgoutputHandler, LongMessageHandler {
  backlog: Backlog | undefined;
  messages = 0;
  /** The ids of the transactions that have been routed since this was last emptied. */
  xids: number[] = [];
  /** Both are set by the feed. */
  encoding: LegacyEncoding | undefined;
  maxRowBytes = Infinity;
  /** Of the message at hand. */
  private omission: Omission | undefined;
  private readonly relations = new Map<number, Relation>();
  private transaction: OpenTransaction | undefined;
  private repeated = false;
  private lastDescribed: number | undefined;
  private waiters: (() => void)[] = [];
  /** Set by the transport. A function, because only a changelog pays for reading it. */
  changeLsn: () => Lsn = () => 0n;
  /** Called between transactions, whenever the position has moved. */
  onProgress: () => void = () => {};

  /** Every transaction whose commit record starts before `position` has been routed. */
  constructor(
    public position: Lsn,
    private readonly subscribers: ReadonlyMap<number, Subscriber[]>,
  ) {}

  get inTransaction(): boolean {
    return this.transaction !== undefined;
  }

  message(buffer: Buffer, start: number, end: number, omission?: Omission): void {
    this.messages++;
    this.omission = omission;
    decodeMessage(buffer, start, end, this);
  }

  excludedColumns(oid: number): boolean[] {
    const subscribers = this.subscribers.get(oid) ?? [];
    return this.relationOf(oid).columns.map(({ name }) => subscribers.every((each) => each.excludes(name)));
  }

  /** The server has nothing more for us before this position. */
  advance(position: Lsn): void {
    if (this.transaction) return;
    this.position = later(this.position, position);
    if (this.waiters.length > 0) for (const waiter of this.waiters.splice(0)) waiter();
    this.onProgress();
  }

  /** Runs `work` at a moment when no transaction is spooled in part. */
  betweenTransactions(work: () => void): void {
    if (this.transaction) this.waiters.push(work);
    else work();
  }

  begin({ xid, commitLsn, commitTime }: Transaction): void {
    if (this.transaction) throw malformed('a transaction begins inside another');
    this.transaction = { xid, commitLsn, commitTime, ordinal: 0, changeLsn: this.changeLsn };
    this.repeated = commitLsn < this.position;
    if (!this.repeated) this.xids.push(xid);
  }

  commit(end: Lsn): void {
    if (!this.transaction) throw malformed('a commit comes outside a transaction');
    this.transaction = this.lastDescribed = undefined;
    this.advance(end);
  }

  relation(relation: Relation): void {
    this.relations.set(relation.oid, relation);
    this.lastDescribed = relation.oid;
  }

  change(kind: ChangeKind, oid: number, message: Buffer, start: number, end: number): void {
    const transaction = this.nextChange();
    const subscribers = this.subscribers.get(oid);
    // Before a partition's first change, Postgres describes the partitioned table and then the partition.
    const partition = this.lastDescribed === oid ? undefined : this.lastDescribed;
    this.lastDescribed = undefined;
    if (this.repeated || !subscribers) return;
    for (const subscriber of subscribers) {
      const changes = subscriber.changesFor(transaction);
      if (partition !== undefined) changes?.partitions.add(partition);
      const kept = changes?.change(kind, this.relationOf(oid), transaction, message, start, end);
      if (kept && this.omission) changes!.noteOmission(this.omission);
      if (kept && subscriber.flowing) this.count(transaction, end - start);
    }
  }

  truncate(oids: number[]): void {
    this.lastDescribed = undefined;
    for (const oid of this.repeated ? [] : oids) {
      const transaction = this.nextChange();
      for (const subscriber of this.subscribers.get(oid) ?? []) {
        const kept = subscriber.changesFor(transaction)?.truncate(this.relationOf(oid), transaction);
        if (kept && subscriber.flowing) this.count(transaction, 0);
      }
    }
  }

  private nextChange(): OpenTransaction {
    if (!this.transaction) throw malformed('a change comes outside a transaction');
    this.transaction.ordinal++;
    return this.transaction;
  }

  private relationOf(oid: number): Relation {
    const relation = this.relations.get(oid);
    if (!relation) throw malformed('a change comes before its table is described');
    return relation;
  }

  private count(transaction: Transaction, bytes: number): void {
    this.backlog ??= {
      changes: 0,
      bytes: 0,
      since: performance.now(),
      oldestCommit: new Date(Number(transaction.commitTime / 1000n)),
    };
    this.backlog.changes++;
    this.backlog.bytes += bytes;
  }
}

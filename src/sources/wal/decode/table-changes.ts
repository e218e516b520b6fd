import { randomUUID } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { BACKLOG_STEP_BYTES } from '../../../batch/batch.js';
import type { TableSettings } from '../../../batch/table-settings.js';
import type { LegacyEncoding } from '../../../postgres/encoding.js';
import type { Lsn } from '../lsn.js';
import type { Omission } from '../transport/long-message.js';
import { type ChangeKind, INSERT } from '../transport/message-format.js';
import type { Relation, Transaction } from './pgoutput.js';
import { RelationSpool } from './relation-spool.js';

export interface OpenTransaction extends Transaction {
  /** The number of the current change within the transaction, from 1. */
  ordinal: number;
  changeLsn: () => Lsn;
}

/** One table's spooled changes since its last commit. */
export class TableChanges {
  spools: RelationSpool[] = [];
  /** A mirror was truncated, and `spools` holds what came after. */
  truncated = false;
  count = 0;
  /**
   * The partitions that these changes are known to touch. Postgres names a partition only at its first change
   * after a transport has started.
   */
  readonly partitions = new Set<number>();
  readonly spoolKind: 'changes' | 'events';
  /** The index in `spools` at which a long run of inserts was cut in two. */
  secondHalfAt: number | undefined;
  private bytesBeforeHalving = BACKLOG_STEP_BYTES / 2;
  private current: RelationSpool | undefined;
  private currentRelation: Relation | undefined;

  constructor(
    private readonly settings: TableSettings,
    private readonly spoolDir: string,
    private readonly encoding: LegacyEncoding | undefined,
  ) {
    this.spoolKind = settings.mode === 'mirror' ? 'changes' : 'events';
  }

  get isEmpty(): boolean {
    return this.spools.length === 0 && !this.truncated;
  }

  /** Returns whether the change was kept. */
  change(
    kind: ChangeKind,
    relation: Relation,
    transaction: OpenTransaction,
    message: Buffer,
    start: number,
    end: number,
  ): boolean {
    if (kind !== INSERT && this.settings.mode === 'append') return false;
    this.spoolFor(relation).change(kind, ++this.count, this.eventFields(transaction), message, start, end);
    if ((this.bytesBeforeHalving -= end - start) <= 0) this.halve();
    return true;
  }

  /** Records the values that were left out of the change that was kept last. */
  noteOmission({ columns, messageBytes }: Omission): void {
    const { omitted } = this.current!;
    for (const column of columns) omitted.set(column, Math.max(omitted.get(column) ?? 0, messageBytes));
  }

  truncate(relation: Relation, transaction: OpenTransaction): boolean {
    if (this.settings.mode === 'append') return false;
    if (this.settings.mode === 'changelog') {
      this.spoolFor(relation).truncation(++this.count, this.eventFields(transaction));
    } else {
      this.remove();
      this.truncated = true;
    }
    return true;
  }

  remove(): void {
    for (const spool of this.spools) rmSync(spool.writer.path, { force: true });
    this.spools = [];
    this.secondHalfAt = undefined;
    this.current = this.currentRelation = undefined;
  }

  /** Inserts do not depend on each other, so a sink can write two spools of them at once. */
  private halve(): void {
    this.bytesBeforeHalving = Infinity;
    const { operations } = this.current!;
    if (operations.size > 1 || !operations.has('I')) return;
    this.secondHalfAt = this.spools.length;
    this.currentRelation = undefined;
  }

  private eventFields(transaction: OpenTransaction): string {
    if (this.spoolKind === 'changes') return '';
    const { commitLsn, xid, commitTime, ordinal } = transaction;
    return `\t${commitLsn}\t${xid}\t${commitTime}\t${ordinal}\t${transaction.changeLsn()}`;
  }

  private spoolFor(relation: Relation): RelationSpool {
    if (relation !== this.currentRelation) {
      // Postgres repeats the message after any ANALYZE or reconnection.
      if (!isDeepStrictEqual(relation, this.currentRelation)) {
        this.current = new RelationSpool(
          relation,
          join(this.spoolDir, `${randomUUID()}.changes`),
          this.encoding,
        );
        this.spools.push(this.current);
      }
      this.currentRelation = relation;
    }
    return this.current!;
  }
}

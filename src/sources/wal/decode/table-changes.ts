import { randomUUID } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { BACKLOG_STEP_BYTES } from '../../../batch/batch.js';
import type { TableSettings } from '../../../batch/table-settings.js';
import type { LegacyEncoding } from '../../../postgres/encoding.js';
import type { Lsn } from '../lsn.js';
import type { Omission } from '../transport/long-message.js';
import { type ChangeKind, INSERT, type Relation, type Transaction } from './pgoutput.js';
import { Segment } from './relation-spool.js';

export interface OpenTransaction extends Transaction {
  /** Of the change at hand, from 1. */
  ordinal: number;
  changeLsn: () => Lsn;
}

/** One table's spooled changes since its last commit. */
export class TableChanges {
  segments: Segment[] = [];
  /** A mirror was truncated, and `segments` holds what came after. */
  truncated = false;
  count = 0;
  /** The partitions whose first change since the transport started is among these. */
  readonly partitions = new Set<number>();
  readonly spoolKind: 'changes' | 'events';
  /** The index in `segments` at which a long run of inserts was cut in two. */
  secondHalfAt: number | undefined;
  private bytesBeforeHalving = BACKLOG_STEP_BYTES / 2;
  private current: Segment | undefined;
  private currentRelation: Relation | undefined;

  constructor(
    private readonly settings: TableSettings,
    private readonly spoolDir: string,
    private readonly encoding: LegacyEncoding | undefined,
  ) {
    this.spoolKind = settings.mode === 'mirror' ? 'changes' : 'events';
  }

  get isEmpty(): boolean {
    return this.segments.length === 0 && !this.truncated;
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
    this.segmentFor(relation).change(kind, ++this.count, this.eventFields(transaction), message, start, end);
    if ((this.bytesBeforeHalving -= end - start) <= 0) this.halve();
    return true;
  }

  /** For the change that was kept last. */
  noteOmission({ columns, messageBytes }: Omission): void {
    const { omitted } = this.current!;
    for (const column of columns) omitted.set(column, Math.max(omitted.get(column) ?? 0, messageBytes));
  }

  truncate(relation: Relation, transaction: OpenTransaction): boolean {
    if (this.settings.mode === 'append') return false;
    if (this.settings.mode === 'changelog') {
      this.segmentFor(relation).truncation(++this.count, this.eventFields(transaction));
    } else {
      this.remove();
      this.truncated = true;
    }
    return true;
  }

  remove(): void {
    for (const segment of this.segments) rmSync(segment.writer.path, { force: true });
    this.segments = [];
    this.secondHalfAt = undefined;
    this.current = this.currentRelation = undefined;
  }

  /** Inserts do not depend on each other, so a sink can write two spools of them at once. */
  private halve(): void {
    this.bytesBeforeHalving = Infinity;
    const { operations } = this.current!;
    if (operations.size > 1 || !operations.has('I')) return;
    this.secondHalfAt = this.segments.length;
    this.currentRelation = undefined;
  }

  private eventFields(transaction: OpenTransaction): string {
    if (this.spoolKind === 'changes') return '';
    const { commitLsn, xid, commitTime, ordinal } = transaction;
    return `\t${commitLsn}\t${xid}\t${commitTime}\t${ordinal}\t${transaction.changeLsn()}`;
  }

  private segmentFor(relation: Relation): Segment {
    if (relation !== this.currentRelation) {
      // Postgres repeats the message after any ANALYZE or reconnection.
      if (!isDeepStrictEqual(relation, this.currentRelation)) {
        this.current = new Segment(relation, join(this.spoolDir, `${randomUUID()}.changes`), this.encoding);
        this.segments.push(this.current);
      }
      this.currentRelation = relation;
    }
    return this.current!;
  }
}

// A table's states and every transition between them. Only this file can change a table: the others get it
// read-only, and call these methods. docs/architecture.md says what each state does with the table's changes.
//
//   From              To         Method               When
//   new               streaming  stream               Its checkpoint and the slot add up to the table.
//   new               copying    resumeCopy           An earlier run left a copy that can be finished.
//   waiting           copying    beginCopy            Its writers have ended, and a snapshot has been taken.
//   copying           streaming  committed            The copy is in the lake, with the changes made meanwhile.
//   any but dropped   waiting    waitForCopy          It was never copied, or DDL or a setting changed its rows.
//                                resync               A person asked, or resumed it. If never opened, it becomes new.
//                                fallOutOfStep        Changes are missing. A log table stops instead.
//                                lakeChanged          The lake lost our commits. A log table stops instead.
//   any but dropped   stopped    fail, failToOpen     Opening, copying or committing it failed.
//                                                     If the sink asks for a new copy, as `lakeChanged`.
//   any               stopped    stopUntilReplicable  The system catalogs show that it cannot be replicated.
//   stopped, dropped  new        reopen               Its retry is due, or its source table is usable again.
//   streaming         dropped    dropIfDrained        Its source table is gone, and its last changes are flushed.
//   any other         dropped    sourceMissing        Its source table is gone. One that never existed stops.
//   streaming         paused     dropIfDrained        It was paused, and its changes from before are flushed.
//   any other         paused     pause                It was paused.
//   any               dropped    leavePipeline        The pipeline no longer selects it.
//
// `forgetWriters` and `retryIfNowReplicable` enter the same state anew.

import { randomUUID } from 'node:crypto';
import { backoffMs } from '../../../backoff.js';
import type { Checkpoint } from '../../../batch/batch.js';
import { TableMissing } from '../../../batch/sink.js';
import { hasKind, type TidebergError } from '../../../errors.js';
import type { CopyableTable } from '../copy/copyable-table.js';
import { CopyJob } from '../copy/job.js';
import type { PgSnapshot } from '../copy/pg-snapshot.js';
import type { Writer } from '../copy/writers.js';
import type { Transaction } from '../decode/pgoutput.js';
import type { ChangeConsumer } from '../decode/router.js';
import type { TableChanges } from '../decode/table-changes.js';
import { formatLsn, type Lsn, parseLsn } from '../lsn.js';
import type { TableDefinition } from '../schema/definition.js';
import type { Pause } from '../schema/pauses.js';
import { missingTable, type ReplicationPlan } from '../schema/plan.js';
import { type CheckpointState, type EarlierDefinition, settingsDigest } from './checkpoint-state.js';
import type { CarriedPosition } from './continuity.js';
import { type LakeTableView, type PipelineFacts, TableFacts } from './table-facts.js';

/** A time on the clock of `performance.now()`, or as soon as a catalog poll finds the table usable. */
type RetryAt = number | 'when-replicable';

export type TableState = Readonly<
  | { name: 'new' }
  | { name: 'waiting'; reason: string | undefined; slotHeldAt: Lsn }
  | { name: 'copying'; reason: string | undefined; job: CopyJob }
  | { name: 'streaming' }
  | { name: 'stopped'; error: TidebergError; retryAt: RetryAt; slotHeldAt?: Lsn }
  | { name: 'paused'; pause: Pause }
  | { name: 'dropped' }
>;

export interface TableContext extends PipelineFacts {
  /** How many times in a row each table has failed, by its id. This outlives a restart of the stream. */
  failures: Map<string, number>;
  report(table: TrackedTable): void;
  /** Takes a copy that will never be committed, so that its files can be discarded. */
  abandon(table: TrackedTable, job: CopyJob): void;
}

export type TrackedTable = Readonly<TableStateMachine>;

export function trackTable(source: TableFacts['source'], oid: number, shared: TableContext): TrackedTable {
  return new TableStateMachine(source, oid, shared);
}

const RETRY_BACKOFF = { firstMs: 2000, longestMs: 300_000 };
/** If the sink keeps asking for a new copy, copying does not help, and the table backs off instead. */
const IMMEDIATE_COPIES = 2;
/** These take about a quarter of an hour. After that, a new copy costs less than the WAL kept to avoid it. */
const TRIES_FOR_A_MISSING_MIRROR = 10;

class TableStateMachine extends TableFacts implements ChangeConsumer, CopyableTable {
  state: TableState = { name: 'new' };
  /** Absent while the source table is missing or cannot be replicated. */
  plan: ReplicationPlan | undefined;
  lake: LakeTableView | undefined;
  /** The definition of the rows that are in the lake or being copied, with all DDL since then applied. */
  definition: TableDefinition | undefined;
  earlierDefinitions: readonly EarlierDefinition[] = [];
  /** The ids of the resync requests that its rows, or its coming copy, answer. */
  resyncs: readonly string[] = [];
  /** A person has asked for a copy, and so accepts a gap in a log table or the takeover of a lake table. */
  copyRequested = false;
  /** Why changes may be missing from the lake. */
  gap: string | undefined;
  warnings: readonly string[] = [];
  /** The lake has the changes of every transaction that committed before this position. */
  inLakeBefore: Lsn = 0n;
  /** Present until a commit has given the table a position in this server's WAL. */
  carried: CarriedPosition | undefined;
  /** The last transaction of this run that changed the table. */
  lastTransaction: Transaction | undefined;
  /** While it waits: the open transactions that must end before its copy. Absent until they have been read. */
  writers: readonly Writer[] | undefined;
  /** While it waits: the transactions whose changes were skipped, and which its copy must therefore see. */
  private readonly skippedXids = new Set<number>();
  /** The source table is gone or paused, but changes from before this position may still arrive. */
  goneAt: Lsn | undefined;
  private comingPause: Pause | undefined;
  private changes: TableChanges;

  constructor(
    source: TableFacts['source'],
    /** Zero until the source table has been seen. */
    public oid: number,
    private readonly shared: TableContext,
  ) {
    super(source, shared);
    this.changes = this.noChanges();
  }

  stream(carried?: CarriedPosition): void {
    this.carried = carried;
    this.inLakeBefore = parseLsn(carried?.resumeAt ?? this.lake!.checkpoint!.position);
    this.copyRequested = false;
    this.gap = undefined;
    // This bypasses `enter`, because the changes that were spooled during a flush must be kept.
    this.state = { name: 'streaming' };
  }

  resumeCopy(job: CopyJob): void {
    this.enter({ name: 'copying', reason: undefined, job });
    this.definition = job.definition;
    this.resyncs = job.plan.resyncs;
    this.copyRequested = true;
    this.shared.context.log.info({ table: this.id, rows: job.total('rows') }, 'Resuming a copy');
  }

  /** A resumed copy keeps its job, and only notes that its other pieces are read under a later snapshot. */
  beginCopy(snapshot: PgSnapshot): CopyJob {
    const { state, shared } = this;
    if (state.name === 'copying') {
      state.job.plan.resumed ||= state.job.remaining.length > 0;
      return state.job;
    }
    const plan = {
      id: randomUUID(),
      generation: shared.offsetRow.generation,
      expected: this.lake?.checkpoint?.position,
      from: formatLsn(this.slotHeldAt!),
      snapshot: snapshot.text,
      layout: this.plan!.definition,
      settingsDigest: settingsDigest(this.source.settings),
      resyncs: this.resyncs,
      ranges: [],
    };
    const job = new CopyJob(plan, false);
    this.enter({ name: 'copying', reason: state.name === 'waiting' ? state.reason : undefined, job });
    this.definition = job.definition;
    shared.context.log.info({ table: this.id }, 'Copying');
    this.report();
    return job;
  }

  committed(checkpoint: Checkpoint, checkpointState: CheckpointState): void {
    this.lake = { ...this.lake!, damage: undefined, checkpoint, checkpointState };
    this.earlierDefinitions = checkpointState.earlier;
    this.stream();
    this.shared.failures.delete(this.id);
  }

  /** `reason` is absent for a table's first copy. */
  waitForCopy(reason: string | undefined): void {
    this.enter({ name: 'waiting', reason, slotHeldAt: this.shared.offsetRow.position });
    this.skippedXids.clear();
    if (reason) this.shared.context.log.info({ table: this.id, reason }, 'Copying the table again');
  }

  resync(requestIds: string[], reason = 'a resync was asked for'): void {
    this.resyncs = requestIds;
    this.copyRequested = true;
    if (this.state.name === 'new' || this.state.name === 'dropped') return;
    if (this.lake) this.waitForCopy(reason);
    else this.enter({ name: 'new' });
  }

  fallOutOfStep(reason: string): void {
    this.gap = reason;
    if (this.mayBeCopied) this.waitForCopy(reason);
    else this.stop(this.gapError(reason), Infinity);
  }

  /** A rollback of the lake may be undone or misreported, so a log table keeps its changes in the slot. */
  lakeChanged(reason: string): void {
    if (this.mayBeCopied || !this.inStep) this.fallOutOfStep(reason);
    else this.fail(this.gapError(reason));
  }

  /** Stops the table until its backoff has passed. A mirror lets the slot move on, and is then copied again. */
  fail(error: TidebergError): void {
    const { failures, offsetRow } = this.shared;
    const count = (failures.get(this.id) ?? 0) + 1;
    if (hasKind(error, 'needs-copy') && (count <= IMMEDIATE_COPIES || !this.mayBeCopied)) {
      if (this.mayBeCopied) failures.set(this.id, count);
      return this.lakeChanged(error.message.replace(/\.$/, ''));
    }
    failures.set(this.id, count);
    const mayReappear = error instanceof TableMissing && count <= TRIES_FOR_A_MISSING_MIRROR;
    const holdsSlot = this.inStep && (this.isLogTable || mayReappear);
    const retryAt = performance.now() + backoffMs(RETRY_BACKOFF, count);
    this.stop(error, retryAt, holdsSlot ? offsetRow.position : undefined);
  }

  failToOpen(error: TidebergError): void {
    this.lake = undefined;
    this.fail(error);
  }

  /** For as long as a log table stays published, its changes wait in the slot. */
  stopUntilReplicable(error: TidebergError, published: boolean): void {
    this.plan = undefined;
    const holdsSlot = this.isLogTable && published && (this.inStep || this.waitsInSlot);
    this.stop(error, 'when-replicable', holdsSlot ? this.shared.offsetRow.position : undefined);
  }

  /** A table that holds the slot is not reopened. Its retry restarts the stream, which sends its changes again. */
  retryIfNowReplicable(): void {
    const { state } = this;
    if (state.name === 'stopped' && state.retryAt === 'when-replicable') this.enter({ ...state, retryAt: 0 });
  }

  reopen(): void {
    this.enter({ name: 'new' });
    this.lake = undefined;
  }

  dropIfDrained(flushedTo: Lsn): void {
    if (this.goneAt === undefined || flushedTo < this.goneAt) return;
    if (this.comingPause) return this.enterPause(this.comingPause);
    this.drop();
    this.shared.context.log.warn({ table: this.id }, 'The source table is gone; its Iceberg table is kept');
  }

  sourceMissing(polledAt: Lsn): void {
    if (this.isStreaming) this.goneAt ??= polledAt;
    else if (this.oid === 0 && !this.lake?.checkpoint) this.stop(missingTable(this.id), 'when-replicable');
    else if (this.state.name !== 'dropped' && !this.waitsInSlot) this.drop();
  }

  pause(pause: Pause, polledAt: Lsn): void {
    if (!this.isStreaming) return this.enterPause(pause);
    this.goneAt ??= polledAt;
    this.comingPause = pause;
  }

  leavePipeline(): void {
    this.enter({ name: 'dropped' });
  }

  /** A transaction that wrote before the table was published again sends no rows, so the wait starts over. */
  forgetWriters(): void {
    this.enter({ ...this.state });
  }

  private enterPause(pause: Pause): void {
    if (this.state.name !== 'paused') this.shared.context.log.info({ table: this.id }, 'Paused');
    this.gap = 'it was paused';
    this.enter({ name: 'paused', pause });
  }

  private drop(): void {
    this.gap = 'the table was replaced';
    this.enter({ name: 'dropped' });
  }

  private stop(error: TidebergError, retryAt: RetryAt, slotHeldAt?: Lsn): void {
    const repeated = this.state.name === 'stopped' && this.state.error.message === error.message;
    if (slotHeldAt === undefined) this.gap ??= 'it was stopped for a time';
    this.enter({ name: 'stopped', error, retryAt, slotHeldAt });
    if (!repeated) this.shared.context.log.error({ table: this.id, remedy: error.remedy }, error.message);
  }

  /** Discards all that belonged to the state before: its copy, its spooled changes and its warnings. */
  private enter(state: TableState): void {
    if (this.state.name === 'copying') {
      this.state.job.abandoned = true;
      this.shared.abandon(this, this.state.job);
    }
    this.takeChanges().remove();
    this.state = state;
    this.earlierDefinitions = this.warnings = [];
    this.goneAt = this.comingPause = this.writers = undefined;
  }

  // The methods from here on leave the table in its state.

  changesFor(transaction: Transaction): TableChanges | undefined {
    const { state } = this;
    const { xid, commitLsn } = transaction;
    this.lastTransaction = transaction;
    if (state.name === 'streaming') return commitLsn >= this.inLakeBefore ? this.changes : undefined;
    if (state.name === 'copying') return state.job.snapshot.sees(xid) ? undefined : this.changes;
    if (state.name === 'waiting') this.skippedXids.add(xid);
    return undefined;
  }

  takeChanges(): TableChanges {
    const { changes } = this;
    this.changes = this.noChanges();
    return changes;
  }

  /** Returns whether the snapshot sees every transaction that was skipped. */
  forgetVisibleTransactions(snapshot: PgSnapshot): boolean {
    for (const xid of this.skippedXids) if (snapshot.sees(xid)) this.skippedXids.delete(xid);
    return !this.hasSkippedTransactions;
  }

  noteWriters(writers: Writer[]): void {
    this.writers = writers;
  }

  opened(lake: LakeTableView): void {
    this.lake = lake;
  }

  /** Takes over the resync requests that the lake's rows answer already, so that none is answered twice. */
  inheritResyncs(): void {
    this.resyncs = [...new Set([...this.resyncs, ...(this.lake?.checkpointState?.resyncs ?? [])])];
  }

  setOid(oid: number): void {
    this.oid = oid;
  }

  /** `plan` is absent if the source table is missing. */
  replan(plan: ReplicationPlan | undefined): void {
    this.plan = plan;
    if (plan) this.goneAt = this.comingPause = undefined;
  }

  redefine(definition: TableDefinition, earlier = this.earlierDefinitions): void {
    this.definition = definition;
    this.earlierDefinitions = earlier;
  }

  setWarnings(warnings: string[]): void {
    this.warnings = warnings;
  }

  report(): void {
    this.shared.report(this);
  }

  get isStreaming(): boolean {
    return this.state.name === 'streaming';
  }

  get isWaiting(): boolean {
    return this.state.name === 'waiting';
  }

  /** Whether, as far as is known, the lake's rows and the slot's changes add up to the table. */
  get inStep(): boolean {
    return this.isStreaming || (this.state.name === 'new' && this.wasWritten);
  }

  get needsCopying(): boolean {
    const { state, plan } = this;
    return !!plan?.published && (this.isWaiting || (state.name === 'copying' && !state.job.readyAt));
  }

  get hasSkippedTransactions(): boolean {
    return this.isWaiting && this.skippedXids.size > 0;
  }

  /** The slot may not be confirmed past this position, because the table may need the changes after it. */
  get slotHeldAt(): Lsn | undefined {
    const { state } = this;
    if (state.name === 'copying') return parseLsn(state.job.plan.from);
    return state.name === 'waiting' || state.name === 'stopped' ? state.slotHeldAt : undefined;
  }

  /** Whether it has stopped, and the slot keeps its changes for it. */
  get waitsInSlot(): boolean {
    return this.state.name === 'stopped' && this.state.slotHeldAt !== undefined;
  }

  excludes(name: string): boolean {
    return this.definition?.columns.find((column) => column.name === name)?.excludedAs !== undefined;
  }

  private get mayBeCopied(): boolean {
    return !this.isLogTable || this.copyRequested || !this.lake?.checkpoint;
  }
}

import { randomUUID } from 'node:crypto';
import { backoffMs } from '../../../backoff.js';
import type { Shape } from '../../../batch/shape.js';
import { type OpenedTable, TableMissing } from '../../../batch/sink.js';
import { hasKind, TidebergError } from '../../../errors.js';
import type { SourceContext } from '../../source.js';
import { CopyJob } from '../copy/job.js';
import type { PgSnapshot } from '../copy/pg-snapshot.js';
import { formatLsn, type Lsn, parseLsn } from '../lsn.js';
import type { Progress } from './offset-row.js';
import type { Server } from '../server.js';
import type { Layout } from '../schema/definition.js';
import type { Plan } from '../schema/plan.js';
import type { SelectedTable } from '../schema/selection.js';
import type { Transaction } from '../decode/pgoutput.js';
import type { Subscriber } from '../decode/router.js';
import { TableChanges } from '../decode/table-changes.js';
import { type Phase, statusOf } from './phase.js';
import type { Carried, RememberedTable } from './continuity.js';
import { settingsDigest, type TableState } from './checkpoint-state.js';

export interface TableContext {
  context: SourceContext;
  server: Server;
  progress: Progress;
  /** Failures in a row by table, which outlive a restart of the stream. */
  failures: Map<string, number>;
  /** Takes a copy that will never be committed. */
  abandon(table: TrackedTable, job: CopyJob): void;
}

const RETRY_BACKOFF = { firstMs: 2000, longestMs: 300_000 };
/** About a quarter of an hour. After that, a new copy costs less than the WAL that is kept to avoid it. */
const TRIES_FOR_A_MISSING_MIRROR = 10;

/** One table's place in the pipeline: which changes it takes, and where the slot must wait for it. */
export class TrackedTable implements Subscriber {
  readonly id: string;
  phase: Phase = { name: 'new' };
  /** Absent while the source table is missing or unfit. */
  plan: Plan | undefined;
  /** The table as the sink last showed it, or as our last commit left it. */
  lake: (OpenedTable & { state?: TableState }) | undefined;
  /** The layout of the rows that are in the lake or being copied, brought up to date. */
  layout: Layout | undefined;
  earlier: TableState['earlier'] = [];
  /** The source table is gone, but changes before this position may still come. */
  goneAt: Lsn | undefined;
  resyncs: string[] = [];
  /** A person has asked for a copy, accepting a gap in a log or the takeover of a table. */
  consented = false;
  /** Why changes may be missing from the lake. */
  gap: string | undefined;
  notes: string[] = [];
  changes: TableChanges;
  /** The lake has the changes of every transaction that committed before this. */
  inLakeBefore: Lsn = 0n;
  /** Present until a commit has given the table a position in this server's WAL. */
  carried: Carried | undefined;
  /** The last transaction of this run that changed the table. */
  lastTransaction: Transaction | undefined;
  private reported = '';

  constructor(
    readonly source: SelectedTable['table'],
    /** Zero until the table has been seen. */
    public oid: number,
    private readonly shared: TableContext,
  ) {
    this.id = source.id;
    this.changes = this.noChanges();
  }

  get isLog(): boolean {
    return this.source.settings.mode !== 'mirror';
  }

  get flowing(): boolean {
    return this.phase.name === 'streaming';
  }

  /** As far as is known, the lake and the stream add up to the table. */
  get inStep(): boolean {
    return this.flowing || (this.phase.name === 'new' && this.wasWritten);
  }

  /** The offset row says that the lake has, or may have, a commit that the stream goes on from. */
  get wasWritten(): boolean {
    const remembered = this.shared.progress.remembered(this.source);
    return (remembered?.position ?? remembered?.offered) !== undefined;
  }

  get needsCopying(): boolean {
    const { phase } = this;
    return (
      !!this.plan?.published && (phase.name === 'waiting' || (phase.name === 'copying' && !phase.job.readyAt))
    );
  }

  get oids(): number[] {
    return this.plan?.layout.members.map((member) => member.oid) ?? [];
  }

  /** The slot may not be confirmed past this. */
  get hold(): Lsn | undefined {
    const { phase } = this;
    if (phase.name === 'waiting') return phase.from;
    if (phase.name === 'copying') return parseLsn(phase.job.plan.from);
    return phase.name === 'stopped' ? phase.hold : undefined;
  }

  /** It has stopped, and its changes are kept for it. */
  get waitsInSlot(): boolean {
    return this.phase.name === 'stopped' && this.phase.hold !== undefined;
  }

  changesFor(transaction: Transaction): TableChanges | undefined {
    const { phase } = this;
    const { xid, commitLsn } = transaction;
    this.lastTransaction = transaction;
    if (phase.name === 'streaming') return commitLsn >= this.inLakeBefore ? this.changes : undefined;
    if (phase.name === 'copying') return phase.job.snapshot.sees(xid) ? undefined : this.changes;
    if (phase.name === 'waiting') phase.unseen.add(xid);
    return undefined;
  }

  excludes(name: string): boolean {
    const column = this.layout?.columns.find((each) => each.name === name);
    return column?.excludedAs !== undefined;
  }

  /** A shape of this table, as the sink is to get it. */
  forSink(shape: Shape): Shape {
    return this.shared.server.encoding ? { ...shape, standIns: true } : shape;
  }

  takeChanges(): TableChanges {
    const { changes } = this;
    this.changes = this.noChanges();
    return changes;
  }

  /** Returns whether the snapshot sees every transaction that was passed over. */
  forgetSeen(snapshot: PgSnapshot): boolean {
    if (this.phase.name !== 'waiting') return true;
    const { unseen } = this.phase;
    for (const xid of unseen) if (snapshot.sees(xid)) unseen.delete(xid);
    return unseen.size === 0;
  }

  /** Goes on from the checkpoint in the lake. Changes that are spooled already are kept. */
  stream(carried?: Carried): void {
    this.carried = carried;
    this.inLakeBefore = parseLsn(carried?.resumeAt ?? this.lake!.checkpoint!.position);
    this.consented = false;
    this.gap = undefined;
    this.phase = { name: 'streaming' };
  }

  copy(reason: string | undefined): void {
    const from = this.shared.progress.position;
    this.enter({ name: 'waiting', reason, from, unseen: new Set() });
    if (reason) this.shared.context.log.info({ table: this.id, reason }, 'Copying the table again');
  }

  resumeCopy(job: CopyJob): void {
    this.enter({ name: 'copying', reason: undefined, job });
    this.layout = job.plan.layout;
    this.resyncs = job.plan.resyncs;
    this.shared.context.log.info({ table: this.id, rows: job.total('rows') }, 'Resuming a copy');
  }

  beginCopy(snapshot: PgSnapshot): CopyJob {
    const { phase, shared } = this;
    if (phase.name === 'copying') {
      phase.job.plan.resumed ||= phase.job.remaining.length > 0;
      return phase.job;
    }
    const layout = this.plan!.layout;
    const plan = {
      id: randomUUID(),
      generation: shared.progress.generation,
      expected: this.lake?.checkpoint?.position,
      from: formatLsn(this.hold!),
      snapshot: snapshot.text,
      layout,
      settingsDigest: settingsDigest(this.source.settings),
      resyncs: this.resyncs,
      ranges: [],
    };
    const job = new CopyJob(plan, false);
    this.enter({ name: 'copying', reason: phase.name === 'waiting' ? phase.reason : undefined, job });
    this.layout = layout;
    shared.context.log.info({ table: this.id }, 'Copying');
    this.report();
    return job;
  }

  /** Changes are gone from the stream. A mirror mends that by itself; a log cannot. */
  fallOutOfStep(reason: string): void {
    this.gap = reason;
    if (this.mayBeCopied) this.copy(reason);
    else this.stop(this.gapError(reason), Infinity);
  }

  /** The lake no longer holds what we wrote. That may be undone or misreported, so a log keeps its changes. */
  lakeChanged(reason: string): void {
    if (this.mayBeCopied || !this.inStep) this.fallOutOfStep(reason);
    else this.fail(this.gapError(reason));
  }

  /** For a fault that another try may not meet. */
  fail(error: TidebergError): void {
    const { failures, progress } = this.shared;
    const count = (failures.get(this.id) ?? 0) + 1;
    if (hasKind(error, 'needs-copy') && (count <= 2 || !this.mayBeCopied)) {
      if (this.mayBeCopied) failures.set(this.id, count);
      return this.lakeChanged(error.message.replace(/\.$/, ''));
    }
    failures.set(this.id, count);
    const retry = performance.now() + backoffMs(RETRY_BACKOFF, count);
    const waitsForLake = error instanceof TableMissing && count <= TRIES_FOR_A_MISSING_MIRROR;
    this.stop(error, retry, this.inStep && (this.isLog || waitsForLake) ? progress.position : undefined);
  }

  /** The table cannot be replicated as it stands. While it is published, a log's changes wait in the slot. */
  stopUntilFit(error: TidebergError, published: boolean): void {
    const holds = this.isLog && published && (this.inStep || this.waitsInSlot);
    this.stop(error, 'when-fit', holds ? this.shared.progress.position : undefined);
  }

  stop(error: TidebergError, retry: number | 'when-fit', hold?: Lsn): void {
    const repeated = this.phase.name === 'stopped' && this.phase.error.message === error.message;
    if (hold === undefined) this.gap ??= 'it was stopped for a time';
    this.enter({ name: 'stopped', error, retry, hold });
    if (!repeated) this.shared.context.log.error({ table: this.id, remedy: error.remedy }, error.message);
  }

  enter(phase: Phase): void {
    if (this.phase.name === 'copying') {
      this.phase.job.abandoned = true;
      this.shared.abandon(this, this.phase.job);
    }
    this.takeChanges().remove();
    this.phase = phase;
    this.earlier = [];
    this.goneAt = undefined;
    this.notes = [];
  }

  get resyncStatement(): string {
    const names = [this.shared.context.pipeline, this.id].map((name) => `'${name.replaceAll("'", "''")}'`);
    return `SELECT tide.relay_resync(${names.join(', ')});`;
  }

  remembered(): RememberedTable {
    const { phase, source, oid, gap } = this;
    const known = { schema: source.schema, name: source.name, oid };
    if (phase.name === 'streaming')
      return { ...known, position: this.lake!.checkpoint!.position, carried: this.carried };
    if (this.waitsInSlot) return { ...this.shared.progress.remembered(source), ...known };
    return { ...known, gap };
  }

  report(): void {
    const { log, report } = this.shared.context;
    const warnings = [...(this.plan?.warnings ?? []), ...this.notes];
    const status = { ...statusOf(this.phase), destination: this.lake?.destination, warnings };
    const text = JSON.stringify(status);
    if (text === this.reported) return;
    for (const warning of warnings) {
      if (!this.reported.includes(JSON.stringify(warning))) log.warn({ table: this.id }, warning);
    }
    this.reported = text;
    report.table(this.id, status);
  }

  private get mayBeCopied(): boolean {
    return !this.isLog || this.consented || !this.lake?.checkpoint;
  }

  private gapError(reason: string): TidebergError {
    return new TidebergError('table', `Changes to ${this.id} may be missing from the lake: ${reason}.`, {
      remedy: `To accept the gap and go on from a fresh copy: ${this.resyncStatement}`,
    });
  }

  private noChanges(): TableChanges {
    return new TableChanges(this.source.settings, this.shared.context.spoolDir, this.shared.server.encoding);
  }
}

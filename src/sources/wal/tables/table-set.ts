import { TidebergError } from '../../../errors.js';
import type { Queryable } from '../../../postgres/database.js';
import type { SourceContext } from '../../source.js';
import type { CopyJob } from '../copy/job.js';
import type { CopyLedger } from '../copy/saved-copies.js';
import { later, type Lsn } from '../lsn.js';
import type { Progress } from './offset-row.js';
import { missingTable } from '../schema/plan.js';
import type { KnownTable, SelectedTable } from '../schema/selection.js';
import type { Subscriber } from '../decode/router.js';
import { matches, parseTablePattern } from '../table-names.js';
import { followDdl } from './follow-ddl.js';
import { LakeOpener } from './lake-opener.js';
import { resume } from './resume.js';
import type { Survey, SurveyedTable } from '../schema/catalog-poller.js';
import type { TransactionMark } from './checkpoint-state.js';
import { type TableContext, TrackedTable } from './tracked-table.js';

/** The pipeline's tables, kept in line with the source's catalogs and with requests for a resync. */
export class TableSet {
  /** By oid. Kept current from the moment a table is found, since its copy may start at any time after. */
  readonly subscribers = new Map<number, Subscriber[]>();
  private readonly byId = new Map<string, TrackedTable>();
  private readonly abandoned: { table: TrackedTable; job: CopyJob }[] = [];
  private readonly shared: TableContext;
  private readonly opener: LakeOpener;
  private foundInSlot: TransactionMark[] = [];
  private leftJobs = new Map<string, CopyJob>();
  private planned: { description: object; tables: SurveyedTable[] } | undefined;
  private streamAtStart = true;
  /** Where the server's log stood when each pending resync was first seen. */
  private resyncsSeenAt = new Map<string, Lsn>();

  constructor(
    private readonly context: SourceContext,
    private readonly progress: Progress,
    private readonly survey: Survey,
    private readonly ledger: CopyLedger,
    failures: Map<string, number>,
  ) {
    this.opener = new LakeOpener(context, progress, survey.settings.flushIntervalMs);
    this.shared = {
      context,
      server: survey.server,
      progress,
      failures,
      abandon: (table, job) => this.abandoned.push({ table, job }),
    };
  }

  get all(): TrackedTable[] {
    return [...this.byId.values()];
  }

  /** Finds the tables and reads their checkpoints. It changes no rows, so it can precede the slot. */
  async discover(): Promise<void> {
    this.track(await this.survey.look(this.known()));
    await this.openNew();
    if (this.streamAtStart) for (const table of this.all) table.report();
  }

  /** After a failover, learns from the slot which of the commits without a record this database can answer for. */
  async lookUpLastTransactions(
    find: (marks: TransactionMark[]) => Promise<TransactionMark[]>,
  ): Promise<void> {
    const marks = this.opener
      .withoutRecord(this.all.filter((table) => table.wasWritten))
      .flatMap(({ lastTransaction }) => lastTransaction ?? []);
    if (marks.length > 0) this.foundInSlot = await find(marks);
  }

  /** Must follow the reading of any change that is to be committed, or DDL before it could go unseen. */
  async refresh(): Promise<void> {
    if (this.streamAtStart) this.leftJobs = await this.ledger.load();
    this.retryStopped();
    const asked = this.context.resyncs.pending();
    await this.discover();
    this.resyncsSeenAt = new Map(asked.map(({ id }) => [id, this.resyncsSeenAt.get(id) ?? this.survey.lsn]));
    if (this.survey.publications !== this.progress.publications) {
      throw new TidebergError(
        'unavailable',
        'The publication was dropped or replaced, so changes may be missing.',
        {
          remedy: 'None is needed for mirrors, which are copied again by themselves.',
        },
      );
    }
    const unpublishable = await this.survey.publish(this.plans());
    if (unpublishable) await this.discover();

    this.noteResyncs();
    for (const surveyed of this.plans()) {
      const refusal = surveyed.description && unpublishable?.get(surveyed.description.oid);
      await this.reconcile(this.byId.get(surveyed.table.id)!, {
        ...surveyed,
        plan: refusal ?? surveyed.plan,
      });
    }
    this.streamAtStart = false;
    await this.discardAbandoned();
  }

  async unchangedIn(transaction: Queryable, tables: TrackedTable[]): Promise<TrackedTable[]> {
    const same = await this.survey.sameIn(transaction, this.known());
    // A look that has not been acted on yet leaves the tables' plans behind it.
    const current = new Map(this.plans().map(({ table, plan }) => [table.id, plan]));
    return tables.filter((table) => same.has(table.oid) && current.get(table.id) === table.plan);
  }

  hasUnseenResync(): boolean {
    return this.context.resyncs.pending().some(({ id }) => !this.resyncsSeenAt.has(id));
  }

  /** Logs are to be copied again once their changes have been committed up to here. */
  get resyncDueAt(): Lsn | undefined {
    const positions = this.context.resyncs
      .pending()
      .filter(({ id, table }) => this.covered(table).some(({ resyncs }) => !resyncs.includes(id)))
      .flatMap(({ id }) => this.resyncsSeenAt.get(id) ?? []);
    return positions.length > 0 ? positions.reduce(later) : undefined;
  }

  /** A copy passes over the changes before it, so a log that is in step first delivers those before the request. */
  noteResyncs(committed?: Lsn): void {
    const pending = this.context.resyncs.pending();
    for (const { id, table: spelling } of pending.filter(({ id }) => this.resyncsSeenAt.has(id))) {
      const delivered = committed !== undefined && committed >= this.resyncsSeenAt.get(id)!;
      for (const table of this.covered(spelling).filter(({ resyncs }) => !resyncs.includes(id))) {
        if (table.isLog && table.inStep && !delivered) continue;
        table.resyncs = [...table.resyncs.filter((old) => pending.some((request) => request.id === old)), id];
        table.consented = true;
        if (table.phase.name === 'new' || table.phase.name === 'dropped') continue;
        if (table.lake) table.copy('a resync was asked for');
        else table.enter({ name: 'new' });
      }
    }
  }

  /** A request is answered once none of its tables is still on its way. */
  async completeResyncs(): Promise<void> {
    const settled = (table: TrackedTable) => !['new', 'waiting', 'copying'].includes(table.phase.name);
    const answered = this.context.resyncs
      .pending()
      .filter(({ id, table }) =>
        this.covered(table).every((one) => one.resyncs.includes(id) && settled(one)),
      );
    if (answered.length > 0) await this.context.resyncs.complete(answered.map((request) => request.id));
  }

  private known(): KnownTable[] {
    if (this.byId.size === 0) return this.progress.tables;
    return this.all.map((table) => table.remembered());
  }

  private covered(spelling: string | undefined): TrackedTable[] {
    const pattern = spelling === undefined ? {} : parseTablePattern(spelling);
    return this.all.filter((table) => matches(pattern, table.source));
  }

  private track(selection: SelectedTable[]): void {
    const selected = new Set(selection.map(({ table }) => table.id));
    for (const table of this.all.filter(({ id }) => !selected.has(id))) {
      table.enter({ name: 'dropped' });
      this.byId.delete(table.id);
      this.context.report.table(table.id, undefined);
    }
    for (const { table, description } of selection) {
      const tracked = this.byId.get(table.id);
      const remembered = tracked ?? this.progress.remembered(table);
      const oid = description?.oid ?? remembered?.oid ?? 0;
      if (tracked) tracked.oid = oid;
      else this.byId.set(table.id, new TrackedTable(table, oid, this.shared));
    }
    this.subscribers.clear();
    for (const table of this.all)
      this.subscribers.set(table.oid, [...(this.subscribers.get(table.oid) ?? []), table]);
  }

  private async openNew(): Promise<void> {
    const unopened = this.all.filter((table) => table.phase.name === 'new' && !table.lake);
    if (unopened.length === 0) return;
    await this.opener.open(unopened);
    this.planned = undefined;
  }

  private plans(): SurveyedTable[] {
    const { description } = this.survey;
    if (this.planned?.description !== description) {
      const previous = (id: string) => {
        const table = this.byId.get(id);
        return table?.plan?.layout ?? table?.layout ?? table?.lake?.state?.layout;
      };
      this.planned = { description, tables: this.survey.plan(previous) };
    }
    return this.planned.tables;
  }

  private retryStopped(): void {
    for (const table of this.context.once ? [] : this.all) {
      const { phase } = table;
      if (phase.name !== 'stopped' || phase.hold !== undefined || phase.retry === 'when-fit') continue;
      if (performance.now() >= phase.retry) this.reopen(table);
    }
  }

  private reopen(table: TrackedTable): void {
    table.enter({ name: 'new' });
    table.lake = undefined;
  }

  private async reconcile(table: TrackedTable, { plan, keptIn }: SurveyedTable): Promise<void> {
    const previous = { plan: table.plan, phase: table.phase };
    table.plan = plan instanceof TidebergError ? undefined : plan;
    if (plan instanceof TidebergError) return table.stopUntilFit(plan, keptIn !== undefined);

    const { phase } = table;
    if (phase.name === 'stopped' && table.waitsInSlot) {
      // Only a new start of the stream can bring it the changes that wait in the slot.
      if (phase.retry === 'when-fit') table.enter({ ...phase, retry: 0 });
      return;
    }
    const returned = phase.name === 'dropped' || (phase.name === 'stopped' && phase.retry === 'when-fit');
    if (plan && returned) {
      this.reopen(table);
      await this.openNew();
    }
    if (table.phase.name === 'new' && table.lake) await this.opener.proveIfMissing(table);
    if (table.phase.name === 'new' && table.lake) {
      const job = this.leftJobs.get(table.id);
      if (plan || table.wasWritten) {
        resume(table, {
          progress: this.progress,
          foundInSlot: this.foundInSlot,
          streamAtStart: this.streamAtStart,
          job,
        });
      }
      if ('job' in table.phase) this.leftJobs.delete(table.id);
    }

    if (!plan) return this.markGone(table);
    table.goneAt = undefined;
    // The writers that a copy must wait for are those at the time of publishing.
    if (phase.name === 'waiting' && plan.layout.membership !== previous.plan?.layout.membership) {
      table.enter({ ...phase, writers: undefined });
    }
    const following = table.phase.name === 'streaming' || table.phase.name === 'copying';
    if (following && (plan !== previous.plan || table.phase !== previous.phase)) {
      await followDdl(table, plan.layout, this.survey.lsn, this.context.database);
    }
  }

  private markGone(table: TrackedTable): void {
    if (table.phase.name === 'streaming') {
      table.goneAt ??= this.survey.lsn;
    } else if (table.oid === 0 && !table.lake?.checkpoint) {
      table.stop(missingTable(table.id), 'when-fit');
    } else if (table.phase.name !== 'dropped' && !table.waitsInSlot) {
      table.gap = 'the table was replaced';
      table.enter({ name: 'dropped' });
    }
  }

  private async discardAbandoned(): Promise<void> {
    const left = [...this.leftJobs].map(([id, job]) => ({ id, table: this.byId.get(id), job }));
    const abandoned = this.abandoned.splice(0).map(({ table, job }) => ({ id: table.id, table, job }));
    this.leftJobs.clear();
    for (const { id, table, job } of [...left, ...abandoned]) {
      // The fence inside this shows that no successor has taken the pieces over.
      await this.ledger.forget(id, job);
      if (!table?.lake || job.plan.offered || job.staged.length === 0) continue;
      await this.context.sink.discard(table.source, job.staged).catch((error: unknown) => {
        this.context.log.warn({ table: id, err: error }, 'Files of an abandoned copy are left for upkeep');
      });
    }
  }
}

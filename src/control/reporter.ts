import type { Logger } from 'pino';
import { hasKind, messageOf, TidebergError } from '../errors.js';
import type { Reporter, TableStatus } from '../sources/source.js';
import type { MeteredRequest } from '../storage/meter.js';
import type { PipelineStatus, Spent, StatusUpdate, TableStatusUpdate } from './status-rows.js';

const SOONEST_MS = 20;
const INTERVAL_MS = 500;

/** Sees what an owned pipeline reports, for metrics or a progress bar. */
export interface PipelineObserver extends Partial<Reporter> {
  /** The source has found that this database feeds the lake. Unlike `healthy`, it is repeated. */
  admitted?(): void;
  requested?(request: MeteredRequest): void;
  failed?(error: TidebergError): void;
  /** This relay no longer runs the pipeline. */
  released?(): void;
}

/** Gathers what a pipeline reports, and writes it at most twice a second, and only when something changed. */
export class StatusReporter implements Reporter {
  private readonly pipeline: PipelineStatus = { state: 'starting' };
  private readonly tables = new Map<string, TableStatus>();
  private unreported = new Set<string>();
  private changes = new Map<string, TableStatusUpdate>();
  private knowsAllTables = false;
  private dirty = false;
  private closed = false;
  private lastWrite = 0;
  private timer: NodeJS.Timeout | undefined;
  private writing = Promise.resolve();

  constructor(
    private readonly write: (update: StatusUpdate) => Promise<void>,
    private readonly observers: PipelineObserver[],
    private readonly log: Logger,
  ) {}

  get isFailing(): boolean {
    return this.pipeline.state === 'error';
  }

  get isCopying(): boolean {
    return [...this.tables.values()].some((table) => table.state === 'copying');
  }

  tableErrors(): TidebergError[] {
    return [...this.tables]
      .filter(([, status]) => status.state === 'error')
      .map(
        ([table, { message, remedy }]) => new TidebergError('table', message ?? 'Failed.', { table, remedy }),
      );
  }

  /** Called when the source starts afresh. Tables that it has not reported again by `healthy` are removed. */
  begin(): void {
    this.unreported = new Set(this.tables.keys());
  }

  table(id: string, status: TableStatus | undefined): void {
    this.unreported.delete(id);
    if (JSON.stringify(status) === JSON.stringify(this.tables.get(id))) return;
    if (status) {
      this.tables.set(id, { ...status });
      this.changeOf(id).status = { ...status };
    } else {
      this.tables.delete(id);
      this.changes.delete(id);
    }
    this.changed((observer) => observer.table?.(id, status));
  }

  committed(id: string, commit: Parameters<Reporter['committed']>[1]): void {
    this.pipeline.lastCommitAt = new Date();
    this.add(id, { ...commit, lastCommitAt: this.pipeline.lastCommitAt });
    this.changed((observer) => observer.committed?.(id, commit));
  }

  oldestUndelivered(committedAt: Date | undefined): void {
    if (committedAt?.getTime() === this.pipeline.oldestUndelivered?.getTime()) return;
    this.pipeline.oldestUndelivered = committedAt;
    this.changed((observer) => observer.oldestUndelivered?.(committedAt));
  }

  transport(name: 'stream' | 'sql'): void {
    if (name === this.pipeline.transport) return;
    this.pipeline.transport = name;
    this.changed((observer) => observer.transport?.(name));
  }

  healthy(): void {
    for (const observer of this.observers) observer.admitted?.();
    for (const id of this.unreported) this.table(id, undefined);
    if (this.pipeline.state === 'running') return;
    if (this.isFailing) this.log.info('The pipeline has recovered');
    Object.assign(this.pipeline, { state: 'running', error: null });
    this.knowsAllTables = true;
    this.changed((observer) => observer.healthy?.());
  }

  requested(request: MeteredRequest): void {
    for (const observer of this.observers) observer.requested?.(request);
  }

  spent(spent: Spent): void {
    if (JSON.stringify(spent) === JSON.stringify(this.pipeline.spent)) return;
    this.pipeline.spent = spent;
    this.changed();
  }

  failed(cause: TidebergError): void {
    Object.assign(this.pipeline, { state: 'error', error: { cause, at: new Date() } });
    this.changed((observer) => observer.failed?.(cause));
  }

  /** `save` is false when the connection is gone. */
  async close(save: boolean): Promise<void> {
    if (!this.isFailing) this.pipeline.state = 'stopped';
    this.changed((observer) => observer.released?.());
    this.closed = true;
    clearTimeout(this.timer);
    if (save) await this.writeChanges();
  }

  private changeOf(id: string): TableStatusUpdate {
    const status = this.tables.get(id) ?? { state: 'streaming' };
    const change = this.changes.get(id) ?? { status, rows: 0, bytes: 0, rescuedValues: 0 };
    this.tables.set(id, status);
    this.changes.set(id, change);
    return change;
  }

  private add(id: string, delivered: Omit<TableStatusUpdate, 'status'>): void {
    const change = this.changeOf(id);
    change.rows += delivered.rows;
    change.bytes += delivered.bytes;
    change.rescuedValues += delivered.rescuedValues;
    change.lastCommitAt = delivered.lastCommitAt ?? change.lastCommitAt;
  }

  private changed(tell?: (observer: PipelineObserver) => void): void {
    if (this.closed) return;
    if (tell) this.observers.forEach(tell);
    this.dirty = true;
    const wait = Math.max(SOONEST_MS, this.lastWrite + INTERVAL_MS - performance.now());
    this.timer ??= setTimeout(() => void this.writeChanges(), wait);
  }

  private writeChanges(): Promise<void> {
    return (this.writing = this.writing.then(async () => {
      this.timer = undefined;
      if (!this.dirty) return;
      const tables = this.changes;
      this.changes = new Map();
      this.dirty = false;
      this.lastWrite = performance.now();
      try {
        const keepOnly = this.knowsAllTables ? [...this.tables.keys()] : undefined;
        await this.write({ pipeline: this.pipeline, tables, keepOnly });
      } catch (error) {
        if (hasKind(error, 'fenced')) return;
        this.log[hasKind(error, 'unavailable') ? 'debug' : 'warn'](
          `Cannot save the status: ${messageOf(error)}`,
        );
        for (const [id, change] of tables) if (this.tables.has(id)) this.add(id, change);
        this.changed();
      }
    }));
  }
}

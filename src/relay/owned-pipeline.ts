import type { Logger } from 'pino';
import type { Lease } from '../control/lease.js';
import type { Pipeline, PipelineRow } from '../control/pipeline.js';
import { StatusReporter, type PipelineObserver } from '../control/reporter.js';
import { Resyncs } from '../control/resyncs.js';
import { writeStatus } from '../control/status-rows.js';
import { TidebergError } from '../errors.js';
import { Alarm } from '../alarm.js';
import { Attempt } from './attempt.js';
import { removeFolder } from './cache-folder.js';
import type { Host } from './host.js';
import { classify, retryDelayMs } from './retry-policy.js';
import { Spending } from './spending.js';
import { dropSlot, exceedsCap, slotGivenUp } from './wal-cap.js';

/**
 * How long a run gets to drain after an edit, which must take effect within a second even if the old sink
 * hangs.
 */
export const EDIT_GRACE_MS = 700;
/** A run this long counts as a success, even if nothing was there to commit. */
const STEADY_MS = 30_000;

/** A pipeline whose lock this relay holds: runs it, and after a failure or an edit runs it afresh. */
export class OwnedPipeline {
  /** With `once`, what could not be delivered. Undefined if the pipeline was stopped or taken away. */
  readonly finished: Promise<TidebergError[] | undefined>;
  readonly reporter: StatusReporter;
  isStopping = false;
  private readonly log: Logger;
  private readonly resyncs: Resyncs;
  private readonly spending: Spending;
  private readonly alarm = new Alarm();
  private attempt: Attempt | undefined;
  private resolved: Pipeline | undefined;
  private cacheDir: string | undefined;
  private connected = true;
  private failures = 0;
  private exceededCap: number | undefined;
  private lostSlot: TidebergError | undefined;

  constructor(
    private readonly host: Host,
    public row: PipelineRow,
    readonly lease: Lease,
    private readonly once: boolean,
    observers: PipelineObserver[],
  ) {
    this.log = host.log.child({ pipeline: row.name });
    this.resyncs = new Resyncs(host.database, lease, row.resyncs);
    const progress: PipelineObserver = {
      committed: () => (this.failures = 0),
      healthy: () => (this.lostSlot = undefined),
    };
    const allowChores = () => this.attempt?.chores.allow();
    const admission: PipelineObserver = { committed: allowChores, admitted: allowChores };
    this.spending = new Spending((spent) => this.reporter.spent(spent), this.log);
    const costs: PipelineObserver = {
      requested: (request) => this.spending.count(request),
      committed: () => this.spending.report(),
    };
    const write = writeStatus.bind(undefined, host.database, lease);
    this.reporter = new StatusReporter(write, [progress, admission, costs, ...observers], this.log);
    this.log.info({ epoch: lease.epoch }, 'Took the pipeline');
    this.finished = this.run().finally(() => this.release());
  }

  update(row: PipelineRow): void {
    const settings = ({ config, tables, author }: PipelineRow) => JSON.stringify([config, tables, author]);
    const edited = settings(row) !== settings(this.row);
    this.row = row;
    if (this.resyncs.update(row.resyncs)) this.alarm.ring();
    if (edited) this.restart('The config has changed');
  }

  /** Reads the secrets again, and starts afresh if one has changed or the pipeline is waiting to be retried. */
  async reload(): Promise<void> {
    this.alarm.ring();
    const fresh = await this.host.resolve(this.row).catch(() => undefined);
    const settings = (pipeline?: Pipeline) => JSON.stringify([pipeline?.sinkConfig, pipeline?.source]);
    if (settings(fresh) !== settings(this.resolved)) this.restart('A secret has changed');
  }

  async enforceWalCap(): Promise<void> {
    const cap = this.resolved?.maxRetainedWalBytes;
    if (!cap || this.exceededCap || this.isStopping) return;
    if (!(await exceedsCap(this.host.database, this.row.slot, cap, this.reporter.isFailing))) return;
    this.exceededCap = cap;
    this.attempt?.end(0);
    this.alarm.ring();
  }

  stop(graceMs: number): void {
    this.isStopping = true;
    this.attempt?.end(graceMs);
    this.alarm.ring();
  }

  /** Stops at once after the main connection was lost. The lock is gone with it, so there is nothing to release. */
  abandon(): void {
    this.connected = false;
    this.stop(0);
  }

  private restart(reason: string): void {
    this.log.info(`${reason}; starting the pipeline afresh`);
    this.failures = 0;
    this.attempt?.end(EDIT_GRACE_MS);
    this.alarm.ring();
  }

  private async run(): Promise<TidebergError[] | undefined> {
    const { host, lease, log, once, resyncs, reporter } = this;
    const { budget } = this.spending;
    while (!this.isStopping) {
      const attempt = (this.attempt = new Attempt({
        host,
        lease,
        log,
        once,
        resyncs,
        report: reporter,
        budget,
      }));
      const started = performance.now();
      this.alarm.reset();
      try {
        if (this.exceededCap) await this.giveUpSlot(this.exceededCap);
        this.resolved = await host.resolve(this.row);
        budget.setLimit(this.resolved.maxWriteRequestsPerHour);
        this.cacheDir ??= await host.newFolder('pipeline');
        reporter.begin();
        await attempt.run(this.resolved, this.cacheDir);
        if (once && !attempt.interrupted) return reporter.tableErrors();
      } catch (thrown) {
        if (attempt.interrupted) {
          log.debug({ err: thrown }, 'The run was cut short');
          continue;
        }
        // A deletion or a takeover of the pipeline can cause any error, so the lease is checked before the
        // error is reported.
        if (!(await lease.isCurrent().catch(() => true)) || this.isStopping) return undefined;
        if (performance.now() - started > STEADY_MS) this.failures = 0;
        const error = classify(thrown);
        if (!(await this.backOff(error))) return [error];
      }
    }
    return undefined;
  }

  /** Returns whether to try again. */
  private async backOff(error: TidebergError): Promise<boolean> {
    const { kind, message, remedy, table } = error;
    const retryInMs = retryDelayMs(kind, ++this.failures, this.once);
    const note = this.lostSlot && error !== this.lostSlot ? ` (${this.lostSlot.message})` : '';
    this.reporter.failed(new TidebergError(kind, message + note, { remedy, table }));
    this.log.error({ kind, table, remedy, retryInMs }, message);
    this.log.debug({ err: error }, 'Where it was thrown');
    // The cache may be the cause: full, wiped or damaged.
    await this.clearCache();
    if (retryInMs !== undefined) await this.alarm.sleep(retryInMs);
    return retryInMs !== undefined;
  }

  private async giveUpSlot(cap: number): Promise<never> {
    await this.host.database.transaction(async (transaction) => {
      await this.lease.fence(transaction);
      await dropSlot(transaction, this.row.slot);
    });
    this.exceededCap = undefined;
    throw (this.lostSlot = slotGivenUp(this.row.slot, cap));
  }

  private async clearCache(): Promise<void> {
    if (this.cacheDir) await removeFolder(this.cacheDir);
    this.cacheDir = undefined;
  }

  private async release(): Promise<void> {
    this.isStopping = true;
    this.spending.close();
    await this.reporter.close(this.connected);
    // If this fails, the connection is lost and the lock with it.
    if (this.connected) await this.lease.release().catch(() => undefined);
    await this.clearCache();
    this.log.info('Released the pipeline');
  }
}

import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import { Chores } from '../chores.js';
import { notOwner, type Lease } from '../control/lease.js';
import { offsetStore } from '../control/offsets.js';
import type { Pipeline } from '../control/pipeline.js';
import type { StatusReporter } from '../control/reporter.js';
import { messageOf } from '../errors.js';
import { addressIdOf } from '../postgres/address.js';
import type { Queryable } from '../postgres/database.js';
import type { FlushBudget, ResyncRequests, SourceContext } from '../sources/source.js';
import type { WalSettings } from '../sources/wal/settings.js';
import { meterRequests } from '../storage/meter.js';
import { settlesWithin } from '../alarm.js';
import { removeFolder } from './cache-folder.js';
import type { Host } from './host.js';

/** How long aborted work gets to end. After that it is left running, and the fence stops it from writing. */
const WIND_UP_MS = 3000;

interface AttemptContext {
  host: Host;
  lease: Lease;
  log: Logger;
  once: boolean;
  resyncs: ResyncRequests;
  report: StatusReporter;
  budget: FlushBudget;
}

/** One run of a pipeline's source into its sink, from connecting until it has drained, failed or been aborted. */
export class Attempt {
  private readonly draining = new AbortController();
  private readonly aborting = new AbortController();
  private readonly deadlines: NodeJS.Timeout[] = [];
  private readonly aborted = new Promise((resolve) =>
    this.aborting.signal.addEventListener('abort', resolve),
  );
  readonly chores: Chores;
  private ended = false;
  /** Whether it was told to end, in which case a failure says nothing about the pipeline. */
  interrupted = false;

  constructor(private readonly context: AttemptContext) {
    setMaxListeners(0, this.draining.signal, this.aborting.signal);
    meterRequests(this.aborting.signal, (request) => context.report.requested(request));
    this.chores = new Chores(context.log, this.aborting.signal);
  }

  /** Asks the source to commit what it holds, and aborts it if that takes too long. */
  end(graceMs: number): void {
    if (this.ended) return;
    this.interrupted = true;
    if (graceMs === 0) this.abort();
    else this.deadlines.push(setTimeout(() => this.abort(), graceMs));
    this.draining.abort();
  }

  async run(pipeline: Pipeline, cacheDir: string): Promise<void> {
    try {
      if (this.interrupted) return;
      const work = this.deliver(pipeline, cacheDir);
      await Promise.race([work, this.aborted]);
      await settlesWithin(work, WIND_UP_MS);
      this.aborting.signal.throwIfAborted();
    } finally {
      this.ended = true;
      this.deadlines.forEach(clearTimeout);
      this.abort();
    }
  }

  private abort(): void {
    this.aborting.abort(notOwner(this.context.lease.pipeline));
  }

  private async deliver(pipeline: Pipeline, cacheDir: string): Promise<void> {
    const { host, lease, log, once, resyncs, report, budget } = this.context;
    const { signal } = this.aborting;
    const { chores } = this;
    const fence = async (transaction?: Queryable) => {
      signal.throwIfAborted();
      await lease.fence(transaction);
    };
    const sinkContext = { ...(await host.sinkContext(pipeline, { cacheDir, signal, fence })), chores };
    const sink = await pipeline.sink.connect(pipeline.sinkConfig, sinkContext);
    let spoolDir: string | undefined;
    try {
      spoolDir = await host.newFolder('spools');
      const context: SourceContext = {
        ...{
          pipeline: pipeline.name,
          database: host.database,
          sink,
          spoolDir,
          log,
          once,
          signal,
          resyncs,
          report,
        },
        fence,
        budget,
        drain: this.draining.signal,
        addressId: addressIdOf(await host.database.address()),
        offsets: offsetStore(host.database, lease, signal),
      };
      const { source } = pipeline;
      if (source.kind === 'outbox') {
        const { runOutboxSource } = await import('../sources/outbox/source.js');
        await runOutboxSource(source.settings, context);
      } else {
        const { runWalSource } = await import('../sources/wal/source.js');
        await runWalSource(this.withinConnectionLimit(source.settings), context);
      }
      if (once) await sink.settle?.();
    } finally {
      const closing = sink
        .close()
        .catch((error: unknown) => log.debug(`Closing the sink: ${messageOf(error)}`));
      await settlesWithin(closing, WIND_UP_MS);
      if (spoolDir) await removeFolder(spoolDir);
    }
    await chores.finish();
  }

  /** A limit of two connections is taken to mean that there is no room for a replication connection either. */
  private withinConnectionLimit(settings: WalSettings): WalSettings {
    const { maxConnections, replicationUrl } = this.context.host.options;
    if (settings.transport !== 'auto' || maxConnections !== 2 || replicationUrl) return settings;
    this.context.log.info(
      'Using the sql transport, because --max-connections 2 leaves no room for replication',
    );
    return { ...settings, transport: 'sql' };
  }
}

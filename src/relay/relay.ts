import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { hostname } from 'node:os';
import type { Logger } from 'pino';
import { Alarm, settlesWithin } from '../alarm.js';
import { backoffMs } from '../backoff.js';
import { deregister } from '../control/instances.js';
import { migrate } from '../control/migrate.js';
import type { PipelineObserver } from '../control/reporter.js';
import { messageOf, TidebergError } from '../errors.js';
import type { SinkDefinition } from '../sink-definition.js';
import { Host, type HostOptions } from './host.js';
import { OnceRun, type PipelineOutcome } from './once.js';
import { parkSlots } from './park-slots.js';
import { classify } from './retry-policy.js';
import { Supervisor } from './supervisor.js';

const STEP_MS = 1000;
const HURRIED_STEP_MS = 200;
const RECONNECT_BACKOFF = { firstMs: 100, longestMs: 2000 };
const JOIN_MS = 30_000;
const RECONNECTS_WITH_ONCE = 8;
/** How long releasing the locks may take after the drain's own time is up. */
const RELEASE_LOCKS_MS = 5000;

export interface RelayOptions extends HostOptions {
  /** Deliver what was committed before the start, then finish. */
  once?: boolean;
  /** The only pipelines to run. Default: all. */
  only?: string[];
  maxPipelines?: number;
  /** Seconds to go on committing after `stop`. Default: 30. */
  drainTimeout?: number;
  /** Seconds within which this relay is replaced if it freezes or is cut off. Default: 30. */
  takeoverTimeout?: number;
}

/** One replica. It holds pipelines for as long as its main connection lasts, and then connects again. */
export class Relay {
  readonly id = `${hostname().slice(0, 32)}-${process.pid}-${randomBytes(3).toString('hex')}`;
  readonly host: Host;
  private readonly alarm = new Alarm();
  private readonly stopping = new AbortController();
  private readonly once: OnceRun | undefined;
  private readonly takeoverMs: number;
  private readonly observers: ((pipeline: string) => PipelineObserver)[] = [];
  private supervisor: Supervisor | undefined;
  private hasConnected = false;
  private failures = 0;

  constructor(
    private readonly options: RelayOptions,
    sinks: SinkDefinition[],
    private readonly log: Logger,
  ) {
    this.host = new Host(options, sinks, log, `tideberg ${this.id}`);
    this.once = options.once ? new OnceRun(this.host) : undefined;
    this.takeoverMs = 1000 * (options.takeoverTimeout ?? 30);
  }

  /** Why it is not ready, if it is not. A relay that holds no pipeline is ready all the same. */
  notReady(): string | undefined {
    if (this.isStopping) return 'draining';
    if (this.supervisor) return undefined;
    return this.failures > 0 || this.hasConnected ? 'Postgres is unreachable' : 'starting';
  }

  observe(observerFor: (pipeline: string) => PipelineObserver): void {
    this.observers.push(observerFor);
  }

  /** Returns after `stop`, or with `once` when each pipeline has its outcome. Throws if it cannot start. */
  async run(prepare?: () => Promise<void>): Promise<PipelineOutcome[]> {
    const stopped = once(this.stopping.signal, 'abort');
    const work = Promise.resolve()
      .then(prepare)
      .then(() => this.stayConnected());
    try {
      await Promise.race([work, stopped]);
      if (this.supervisor && !(await settlesWithin(work, this.drainMs))) {
        this.log.warn('--drain-timeout has passed; what is not committed is left to the next owner');
      }
      if (!(await settlesWithin(work, this.supervisor ? RELEASE_LOCKS_MS : 0))) this.host.database.reset();
      return this.once?.outcomes() ?? [];
    } finally {
      await this.host.close();
    }
  }

  /** Reads the configs and their secrets again, and retries what has failed. */
  reload(): void {
    this.log.info('Reloading');
    this.supervisor?.configChanged();
    for (const pipeline of this.supervisor?.owned.values() ?? []) void pipeline.reload();
  }

  /** Lets the pipelines commit what they hold. A second call no longer waits for them. */
  stop(): void {
    if (!this.isStopping) this.log.info('Draining');
    this.supervisor?.drain(this.isStopping ? 0 : this.drainMs);
    this.stopping.abort();
    this.alarm.ring();
  }

  private get isStopping(): boolean {
    return this.stopping.signal.aborted;
  }

  private get drainMs(): number {
    return 1000 * (this.options.drainTimeout ?? 30);
  }

  private async stayConnected(): Promise<void> {
    while (!this.isStopping) {
      try {
        return await this.serve();
      } catch (thrown) {
        if (this.isStopping) return;
        const error = classify(thrown);
        const { kind, remedy } = error;
        this.failures++;
        // Once the relay has connected, it retries even a refusal, which may be part of a restart or a
        // failover.
        const givesUp = this.hasConnected
          ? this.once && this.failures > RECONNECTS_WITH_ONCE
          : this.once || kind !== 'unavailable';
        if (givesUp) throw error;
        const retryInMs = backoffMs(RECONNECT_BACKOFF, this.failures);
        if (this.failures < 4 || this.failures % 15 === 0)
          this.log.error({ kind, remedy, retryInMs }, error.message);
        this.alarm.reset();
        await this.alarm.sleep(retryInMs);
      }
    }
  }

  /** Runs for the life of one main connection. */
  private async serve(): Promise<void> {
    const { database } = this.host;
    let supervisor: Supervisor | undefined;
    try {
      supervisor = await this.unlessSilent(this.join());
      this.log.info({ relay: this.id }, 'Connected');
      do {
        await this.unlessSilent(supervisor.step());
        this.hasConnected = true;
        this.failures = 0;
        const hurried = supervisor.isWaiting || this.once;
        if (!supervisor.isDone)
          await this.alarm.sleep(hurried ? HURRIED_STEP_MS : Math.min(STEP_MS, this.takeoverMs / 10));
      } while (!supervisor.isDone);
      await deregister(database, this.id);
      await parkSlots(database).catch((error: unknown) =>
        this.log.debug(`The slots are left as they are: ${messageOf(error)}`),
      );
    } catch (error) {
      const abandoned = supervisor?.abandon(error);
      this.supervisor = undefined;
      database.reset();
      await abandoned;
      throw error;
    } finally {
      this.supervisor = undefined;
    }
  }

  private async join(): Promise<Supervisor> {
    const { database } = this.host;
    const connection = await database.main();
    await migrate(database);
    await this.once?.recordStart();
    const supervisor = new Supervisor(this.host, {
      // The last third of the takeover timeout is for another relay to notice, end our sessions and start.
      claimant: {
        id: this.id,
        backendPid: connection.backendPid,
        leaseSeconds: (this.takeoverMs / 1000) * (2 / 3),
      },
      heartbeatMs: this.takeoverMs / 10,
      maxPipelines: this.options.maxPipelines ?? 2 ** 31 - 1,
      only: this.options.only,
      once: this.once,
      observers: (pipeline) => this.observers.map((observerFor) => observerFor(pipeline)),
      stepSoon: () => this.alarm.ring(),
    });
    connection.on('notification', () => supervisor.configChanged());
    void connection.lost.then((reason) => {
      void supervisor.abandon(reason);
      this.alarm.ring();
    });
    // These timeouts make Postgres free our locks if we freeze, in case the other relays may not end our
    // session.
    const silenceMs = Math.round(this.takeoverMs * 0.85);
    await database.query(
      `SET idle_session_timeout = ${silenceMs}; SET idle_in_transaction_session_timeout = ${silenceMs}`,
    );
    await database.query('LISTEN tide_relay_config');
    if (this.isStopping) supervisor.drain(0);
    return (this.supervisor = supervisor);
  }

  /**
   * Waits for work, and throws if Postgres stays silent, since by then another relay may have taken our
   * pipelines.
   */
  private async unlessSilent<T>(work: Promise<T>): Promise<T> {
    const { database } = this.host;
    const patienceMs = Math.max(this.takeoverMs * (2 / 3), this.supervisor ? 0 : JOIN_MS);
    let turns = database.turnsTaken;
    // Only silence counts: a step that takes hundreds of pipelines may rightly be slow.
    for (let silentMs = 0; silentMs < patienceMs; turns = database.turnsTaken) {
      if (await settlesWithin(work, HURRIED_STEP_MS)) return work;
      silentMs = turns === database.turnsTaken ? silentMs + HURRIED_STEP_MS : 0;
    }
    throw new TidebergError('unavailable', 'Postgres does not answer.', {
      remedy: 'Check the network and the pooler. The relay connects again by itself.',
    });
  }
}

import { evict, heartbeat, readOwnership, type Ownership } from '../control/instances.js';
import { Lease, type Claimant } from '../control/lease.js';
import { loadPipelines, type PipelineRow } from '../control/pipeline.js';
import type { PipelineObserver } from '../control/reporter.js';
import { messageOf } from '../errors.js';
import { sharedSessionError } from '../postgres/pooling.js';
import type { Host } from './host.js';
import type { OnceRun } from './once.js';
import { EDIT_GRACE_MS, OwnedPipeline } from './owned-pipeline.js';
import { shareOf } from './spread.js';

/** The configs are read this often even without a notification, in case one was missed. */
const SLOW_POLL_MS = 5000;
/** How long a free pipeline is left to the replica whose turn it is. */
const LEFT_TO_OTHERS_MS = 600;
/** How long the load must stay uneven before a pipeline is moved, and how long it then gets to drain. */
const HANDOVER_MS = 3000;

interface SupervisorOptions {
  claimant: Claimant;
  heartbeatMs: number;
  maxPipelines: number;
  /** The only pipelines to run. */
  only?: string[];
  once?: OnceRun;
  observers(pipeline: string): PipelineObserver[];
  /** Asks the relay to call `step` now rather than at its usual time. */
  stepSoon(): void;
}

/** Keeps the pipelines that one connection holds in line with what the config table and the other relays say. */
export class Supervisor {
  readonly owned = new Map<string, OwnedPipeline>();
  private rows: PipelineRow[] = [];
  private freeSince = new Map<string, number>();
  private readonly due = { reload: 0, heartbeat: 0, tombstones: 0 };
  private unevenSince: number | undefined;
  private deleting: Promise<void> | undefined;
  private draining = false;
  private readonly connection = new AbortController();

  constructor(
    private readonly host: Host,
    private readonly options: SupervisorOptions,
  ) {}

  /** Whether a free pipeline waits for another replica, so that the next step should come soon. */
  get isWaiting(): boolean {
    return this.freeSince.size > 0;
  }

  configChanged(): void {
    this.due.reload = this.due.tombstones = 0;
    this.options.stepSoon();
  }

  async step(): Promise<void> {
    this.connection.signal.throwIfAborted();
    const { database } = this.host;
    if (this.isDue('heartbeat', this.options.heartbeatMs)) await this.sendHeartbeat();
    if (this.isDue('reload', SLOW_POLL_MS)) this.apply(await loadPipelines(database));
    const seen = await readOwnership(database);
    this.connection.signal.throwIfAborted();
    if (seen.ownPid !== this.options.claimant.backendPid) throw sharedSessionError('transaction');
    for (const pipeline of this.owned.values()) {
      if (!pipeline.isStopping && seen.holders.get(pipeline.row.name) !== seen.ownPid) pipeline.stop(0);
      await pipeline.enforceWalCap();
    }
    if (this.draining) return;
    await this.evictSilent(seen);
    await this.takeShare(seen);
    if (seen.tombstones.length > 0 && !this.deleting && this.isDue('tombstones', SLOW_POLL_MS)) {
      this.deleting = this.finishDeletions(seen.tombstones).finally(() => (this.deleting = undefined));
    }
  }

  /** Whether everything that was asked for is over: the drain, or the run with `once`. */
  get isDone(): boolean {
    if (this.owned.size > 0) return false;
    return this.draining || (!!this.options.once && this.wanted().length === 0 && !this.deleting);
  }

  drain(graceMs: number): void {
    if (!this.draining) this.due.heartbeat = 0;
    this.draining = true;
    for (const pipeline of this.owned.values()) pipeline.stop(graceMs);
  }

  /** The locks are gone, so every pipeline ends at once. */
  async abandon(reason: unknown): Promise<void> {
    this.connection.abort(reason);
    for (const pipeline of this.owned.values()) pipeline.abandon();
    await Promise.all([...this.owned.values()].map((pipeline) => pipeline.finished));
  }

  /**
   * How many pipelines the spreading may assign to this relay. It is none if the relay will soon be gone, or
   * runs only some pipelines.
   */
  private get capacity(): number {
    const { once, only, maxPipelines } = this.options;
    return once || only || this.draining ? 0 : maxPipelines;
  }

  private wanted(): PipelineRow[] {
    const { only, once } = this.options;
    const rows = this.rows.filter((row) => row.enabled && (!only || only.includes(row.name)));
    return once ? once.remaining(rows) : rows;
  }

  private isDue(task: keyof Supervisor['due'], everyMs: number): boolean {
    if (performance.now() < this.due[task]) return false;
    this.due[task] = performance.now() + everyMs;
    return true;
  }

  private sendHeartbeat(): Promise<void> {
    const { database } = this.host;
    const self = { ...this.options.claimant, capacity: this.capacity, sessionPids: database.sessionPids() };
    const leases = [...this.owned.values()].map((pipeline) => pipeline.lease);
    return heartbeat(database, self, leases);
  }

  private apply(rows: PipelineRow[]): void {
    this.rows = rows;
    for (const pipeline of this.owned.values()) {
      const row = rows.find((each) => each.id === pipeline.row.id);
      if (row?.enabled) pipeline.update(row);
      else pipeline.stop(row ? EDIT_GRACE_MS : 0);
    }
  }

  private async evictSilent({ instances }: Ownership): Promise<void> {
    const { database, log } = this.host;
    for (const { id, expired } of instances) {
      if (!expired || id === this.options.claimant.id) continue;
      const ended = await evict(database, id).catch((error: unknown) => {
        log.warn(`Cannot end the sessions of the silent relay ${id}: ${messageOf(error)}`);
        return 0;
      });
      if (ended > 0) log.warn(`Ended ${ended} sessions of the relay ${id}, which has fallen silent`);
    }
  }

  private async takeShare({ holders, instances }: Ownership): Promise<void> {
    const { claimant, maxPipelines, once } = this.options;
    const now = performance.now();
    const others = this.wanted().filter((row) => !this.owned.has(row.name));
    const free = others.filter((row) => !holders.has(row.name));
    const loadOf = (pid: number) => [...holders.values()].filter((holder) => holder === pid).length;
    const replicas = instances
      .filter((instance) => instance.capacity > 0 && instance.connected && !instance.expired)
      .map(({ id, capacity, pid }) => ({ id, capacity, load: loadOf(pid) }));
    const names = free.map((row) => row.name);
    const share = this.capacity > 0 ? shareOf(claimant.id, replicas, names) : { take: names, surplus: 0 };

    const waiting = new Map<string, number>();
    for (const row of free) {
      // Taking many pipelines from a slow server takes long, and the leases that we hold must not expire
      // meanwhile.
      if (this.isDue('heartbeat', this.options.heartbeatMs)) await this.sendHeartbeat();
      if (this.owned.size >= maxPipelines || this.draining) break;
      const since = this.freeSince.get(row.name) ?? now;
      const isOurs = share.take.includes(row.name) || now - since >= LEFT_TO_OTHERS_MS;
      if (!isOurs || !(await this.claim(row))) waiting.set(row.name, since);
    }
    this.freeSince = waiting;
    this.handOver(share.surplus, now);
    for (const row of others) if (holders.has(row.name)) await once?.followOwner(row.name);
  }

  private async claim(row: PipelineRow): Promise<boolean> {
    const { host, options } = this;
    const lease = await Lease.claim(host.database, options.claimant, row).catch((error: unknown) => {
      host.log.warn({ pipeline: row.name }, `Cannot take the pipeline yet: ${messageOf(error)}`);
      options.once?.claimFailed(row.name, error);
    });
    // The last owner may have completed resync requests since they were read.
    const fresh = lease && row.resyncs.length > 0 ? await loadPipelines(host.database) : [];
    this.connection.signal.throwIfAborted();
    if (!lease) return false;
    const current = fresh.find((each) => each.id === row.id) ?? row;
    const pipeline = new OwnedPipeline(host, current, lease, !!options.once, options.observers(row.name));
    this.owned.set(row.name, pipeline);
    if (this.draining) pipeline.stop(0);
    void pipeline.finished.then((errors) => {
      if (errors) options.once?.record(row.name, errors);
      this.owned.delete(row.name);
      this.configChanged();
    });
    return true;
  }

  private handOver(surplus: number, now: number): void {
    const pipelines = [...this.owned.values()];
    const settled = surplus > 0 && !pipelines.some((pipeline) => pipeline.isStopping);
    this.unevenSince = settled ? (this.unevenSince ?? now) : undefined;
    if (this.unevenSince === undefined || now - this.unevenSince < HANDOVER_MS) return;
    this.unevenSince = undefined;
    for (const pipeline of pipelines.filter((each) => !each.reporter.isCopying).slice(-surplus)) {
      this.host.log.info(
        { pipeline: pipeline.row.name },
        'Handing the pipeline to a replica with less to do',
      );
      pipeline.stop(HANDOVER_MS);
    }
  }

  /**
   * Drops the slots and publications that could not be dropped when their pipelines were deleted. It may wait
   * for locks.
   */
  private async finishDeletions(ids: string[]): Promise<void> {
    try {
      await this.host.database.session(async (client) => {
        for (const id of ids) await client.query('SELECT tide.finish_deletion($1)', [id]);
      });
    } catch (error) {
      this.host.log.warn(`Cannot release the slot of a deleted pipeline yet: ${messageOf(error)}`);
    }
    this.options.stepSoon();
  }
}

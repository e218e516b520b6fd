import { hasKind } from '../errors.js';
import type { Connection } from './connect.js';

/** Brief work takes turns on one connection; only work that has waited this long gets another. */
const PATIENCE_MS = 100;
const SPARE_IDLE_MS = 500;
const LAST_IDLE_MS = 30_000;
/** After the server has refused one more connection, those that are open must do for this long. */
const REFUSAL_MS = 30_000;

interface Waiter {
  resolve(connection: Connection): void;
  reject(error: unknown): void;
}

/** Connections for long work: opened on demand, served in order of asking, and closed when idle. */
export class SessionPool {
  private readonly all = new Set<Connection>();
  private readonly idle: { connection: Connection; timer: NodeJS.Timeout }[] = [];
  private readonly waiters: Waiter[] = [];
  private readonly servedAt = new WeakMap<Connection, number>();
  /** When long work last ended. */
  private neededAt = 0;
  private opening = 0;
  private growth: NodeJS.Timeout | undefined;
  private refusedUntil = 0;

  constructor(
    private readonly size: number,
    private readonly open: () => Promise<Connection>,
  ) {}

  spare(): number {
    const limit = Date.now() < this.refusedUntil ? Math.max(1, this.all.size) : this.size;
    return Math.max(0, limit - (this.all.size - this.idle.length) - this.waiters.length);
  }

  backendPids(): number[] {
    return [...this.all].map((connection) => connection.backendPid);
  }

  acquire(signal?: AbortSignal): Promise<Connection> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const onAbort = () => {
        this.waiters.splice(this.waiters.indexOf(waiter), 1);
        reject(signal!.reason as Error);
      };
      const settle =
        <T>(finish: (value: T) => void) =>
        (value: T) => {
          signal?.removeEventListener('abort', onAbort);
          finish(value);
        };
      const waiter = { resolve: settle(resolve), reject: settle(reject) };
      signal?.addEventListener('abort', onAbort, { once: true });
      this.waiters.push(waiter);
      this.serve();
    });
  }

  release(connection: Connection): void {
    if (connection.isLost || !this.all.has(connection)) return;
    if (performance.now() - (this.servedAt.get(connection) ?? Infinity) >= PATIENCE_MS)
      this.neededAt = performance.now();
    // A spare connection is closed unless long work has needed it lately, or frequent brief work would keep it
    // open for ever.
    if (this.idle.length > 0 && performance.now() - this.neededAt > SPARE_IDLE_MS)
      return void connection.close();
    const keep = this.idle.length === 0 && this.all.size === 1 ? LAST_IDLE_MS : SPARE_IDLE_MS;
    const timer = setTimeout(() => {
      this.takeIdle(connection);
      void connection.close();
    }, keep).unref();
    this.idle.push({ connection, timer });
    this.serve();
  }

  /** After the server or the way to it has failed, the others are likely dead too, perhaps in silence. */
  destroyAll(): void {
    for (const connection of this.all) {
      this.takeIdle(connection);
      connection.destroy();
    }
  }

  async close(): Promise<void> {
    for (const waiter of this.waiters.splice(0)) waiter.reject(new Error('Connection terminated'));
    await Promise.all([...this.all].map((connection) => connection.close()));
  }

  private serve(): void {
    while (this.waiters.length > 0 && this.idle.length > 0) {
      const { connection } = this.idle.at(-1)!;
      this.takeIdle(connection);
      if (connection.isLost) continue;
      this.servedAt.set(connection, performance.now());
      this.waiters.shift()!.resolve(connection);
      clearTimeout(this.growth);
      this.growth = undefined;
    }
    if (this.waiters.length <= this.opening || this.all.size + this.opening >= this.size) return;
    if (this.all.size + this.opening === 0) return void this.grow();
    this.growth ??= setTimeout(
      () => {
        this.growth = undefined;
        if (this.waiters.length > this.opening && this.all.size + this.opening < this.size) void this.grow();
        this.serve();
      },
      Math.max(PATIENCE_MS, this.refusedUntil - Date.now()),
    ).unref();
  }

  private async grow(): Promise<void> {
    this.opening++;
    try {
      const connection = await this.open();
      this.all.add(connection);
      void connection.lost.then(() => {
        connection.destroy();
        this.takeIdle(connection);
        this.all.delete(connection);
        this.serve();
      });
      this.opening--;
      this.release(connection);
    } catch (error) {
      this.opening--;
      if (this.all.size > 0 && hasKind(error, 'unavailable')) this.refusedUntil = Date.now() + REFUSAL_MS;
      else for (const waiter of this.waiters.splice(0)) waiter.reject(error);
      this.serve();
    }
  }

  private takeIdle(connection: Connection): void {
    const index = this.idle.findIndex((entry) => entry.connection === connection);
    if (index >= 0) clearTimeout(this.idle.splice(index, 1)[0]!.timer);
  }
}

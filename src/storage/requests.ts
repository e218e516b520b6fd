import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit, { type LimitFunction } from 'p-limit';
import { backoffMs } from '../backoff.js';
import { TidebergError } from '../errors.js';
import { Throttle, Throttled } from '../throttle.js';
import { resolveAccess, type Access } from './access.js';
import { RequestAttempt } from './attempt.js';
import type { Bucket } from './bucket.js';
import { Buckets } from './buckets.js';
import type { StoreConfig } from './config.js';
import {
  explain,
  faultOf,
  namesMissingObject,
  throttlingIn,
  type Action,
  type CloudProvider,
  type Fault,
} from './faults.js';
import type { StoreHooks } from './hooks.js';
import { parseLocation } from './location.js';
import { countRequest } from './meter.js';

export const REQUESTS_PER_BUCKET = 64;
const DEFAULT_TIMEOUT_MS = 60_000;
const RENEW_AHEAD_MS = 5 * 60_000;

/**
 * How often each fault is tried. After that the pipeline does the waiting, because it can show the error
 * meanwhile.
 */
const TRIES: Partial<Record<Fault, number>> = { transient: 4, 'no-object': 3, stalled: 2, refused: 2 };
const RETRY_BACKOFF = { firstMs: 100, longestMs: 3000, jitter: 0.5 };

/** The limits on concurrent requests. Each bucket has its own, so that one that hangs holds up no other. */
const limits = new Map<string, LimitFunction>();

function serviceOf(authority: string, { settings }: Access): string {
  return `${authority} ${settings.s3_endpoint ?? settings.gcs_endpoint ?? settings.azure_endpoint}`;
}

function limitOf(service: string): LimitFunction {
  if (!limits.has(service)) limits.set(service, pLimit(REQUESTS_PER_BUCKET));
  return limits.get(service)!;
}

type Request<T> = (bucket: Bucket, attempt: RequestAttempt) => Promise<T>;

/**
 * Sends requests with a limit on concurrency, throttling, fresh credentials, a timeout and retries. Every
 * request must be safe to repeat.
 */
export class Requests {
  private readonly buckets: Buckets;
  /** Maps the time at which credentials expire to the time at which they are to be renewed. */
  private readonly renewAt = new Map<number, number>();
  /** The renewals under way, by the credentials that they replace, so that parallel requests share one. */
  private readonly renewals = new Map<string, Promise<void>>();

  constructor(
    private readonly config: StoreConfig,
    private readonly hooks: StoreHooks,
  ) {
    this.buckets = new Buckets(hooks.sign?.bind(hooks));
    // Every request under way listens to it, and Node 20 warns of a leak from the eleventh.
    if (hooks.signal) setMaxListeners(0, hooks.signal);
  }

  async send<T>(action: Action, url: string, request: Request<T>, signal = this.hooks.signal): Promise<T> {
    const location = parseLocation(url);
    const provider = location.provider as CloudProvider;
    const timeoutMs = this.config.storage_timeout_ms ?? DEFAULT_TIMEOUT_MS;
    const failures: Partial<Record<Fault, number>> = {};
    for (;;) {
      const access = await this.freshAccess(url);
      const bucket = await this.buckets.get(location, access);
      const service = serviceOf(location.authority, access);
      const counted = (attempt: RequestAttempt) =>
        request(bucket, attempt).finally(() =>
          countRequest(this.hooks.signal, { service: 'store', action, ...attempt.moved }),
        );
      const once = () =>
        RequestAttempt.run(counted, timeoutMs, signal).catch((error: unknown) => {
          const throttling = throttlingIn(error);
          throw throttling ? new Throttled(explain(error, action, url, provider), throttling) : error;
        });
      try {
        return await Throttle.of(service).run(() => limitOf(service)(once), timeoutMs, signal);
      } catch (error) {
        signal?.throwIfAborted();
        if (error instanceof TidebergError) throw error;
        const fault = faultOf(error, action);
        if (fault === 'no-object' && (await this.isMissing(action, url, error)))
          throw new TidebergError('not-found', `File not found: ${url}`);
        const tries = (failures[fault] = (failures[fault] ?? 0) + 1);
        // A new client reads the default chain again, which finds a rotated file.
        if (fault === 'refused') this.buckets.forget(location, access);
        if (tries >= (TRIES[fault] ?? 1)) throw explain(error, action, url, provider);
        if (fault === 'refused') await this.renew(url, access);
        else await sleep(backoffMs(RETRY_BACKOFF, tries), undefined, { signal });
      }
    }
  }

  /** The bucket as it is reached now, to learn what it can do. */
  bucket(url: string): Promise<Bucket> {
    return this.buckets.get(parseLocation(url), this.access(url));
  }

  close(): void {
    this.buckets.close();
  }

  /**
   * Whether a 404 really means that the file is missing. A proxy, a cache or a lagging replica can answer 404
   * for a file that exists, so a listing must agree. If listing is refused, the store's own error code has to
   * do. A delete's 404 is believed, because nothing is concluded from it.
   */
  private async isMissing(action: Action, url: string, notFound: unknown): Promise<boolean> {
    if (action === 'delete') return true;
    const key = parseLocation(url).path;
    return this.send('list', url, async (bucket, { signal }) => {
      try {
        return !(await bucket.list(key, undefined, signal)).objects.some((object) => object.key === key);
      } catch (error) {
        const isBarred = ['refused', 'invalid'].includes(faultOf(error, 'list'));
        if (isBarred && namesMissingObject(notFound)) return true;
        throw error;
      }
    });
  }

  private access(url: string): Access {
    return resolveAccess(this.config, this.hooks.properties?.(url) ?? {}, parseLocation(url));
  }

  private async freshAccess(url: string): Promise<Access> {
    const access = this.access(url);
    const { expiresAt } = access;
    if (expiresAt === undefined || Date.now() < this.renewalTime(expiresAt)) return access;
    try {
      await this.renew(url, access);
    } catch (error) {
      // While the old credentials last, a catalog that is down need not stop a transfer.
      if (Date.now() >= expiresAt) throw error;
    }
    // The catalog may have vended the same credentials again, and their renewal time must then be worked out
    // anew.
    this.renewAt.delete(expiresAt);
    return this.access(url);
  }

  /** Credentials that live under ten minutes are renewed half way, rather than on every request. */
  private renewalTime(expiresAt: number): number {
    if (!this.renewAt.has(expiresAt)) {
      for (const known of this.renewAt.keys()) if (known < Date.now()) this.renewAt.delete(known);
      this.renewAt.set(expiresAt, expiresAt - Math.min(RENEW_AHEAD_MS, (expiresAt - Date.now()) / 2));
    }
    return this.renewAt.get(expiresAt)!;
  }

  private async renew(url: string, stale: Access): Promise<void> {
    const name = JSON.stringify(stale);
    if (!stale.lent || !this.hooks.renew || JSON.stringify(this.access(url)) !== name) return;
    if (!this.renewals.has(name)) {
      this.renewals.set(
        name,
        this.hooks.renew(url).finally(() => this.renewals.delete(name)),
      );
    }
    await this.renewals.get(name);
  }
}

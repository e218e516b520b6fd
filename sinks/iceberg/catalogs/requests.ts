import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { backoffMs } from '../../../src/backoff.js';
import { codeOf, hasKind, messageOf, TidebergError } from '../../../src/errors.js';
import type { FormatContext } from '../../../src/lake/model/table-format.js';
import { Throttle, Throttled, type ThrottlingReply } from '../../../src/throttle.js';
import { catalogBusy, catalogFailed, unknownOutcome } from './failures.js';

/** Whether a request may be sent again when nobody knows what became of it. */
export type Effect = 'once' | 'repeatable';

const RETRIES = 2;
const RETRY_BACKOFF = { firstMs: 100, longestMs: 500, factor: 5 };
const WARNING_INTERVAL_MS = 60_000;

/** A 503 to a write. Its requirements make it safe to send again, but the first may have landed or may land yet. */
class ThrottledInDoubt extends Throttled {}

export function throttledRequest(
  address: string,
  reason: string,
  reply: ThrottlingReply,
  mayHaveLanded: boolean,
): Throttled {
  const failure = (reply.isUnexplained ? catalogFailed : catalogBusy)(address, reason);
  return new (mayHaveLanded ? ThrottledInDoubt : Throttled)(failure, reply);
}

/** Requests to one catalog service, at the pace that it allows. */
export class PacedRequests {
  private readonly throttle: Throttle;
  private warnedAt = -Infinity;

  constructor(
    service: string,
    private readonly patienceMs: number,
    private readonly context: FormatContext,
  ) {
    this.throttle = Throttle.of(service);
    // Every waiting request listens to it, and Node 20 warns of a leak from the eleventh.
    if (context.signal) setMaxListeners(0, context.signal);
  }

  /** A write is fenced before each try, since the wait for its turn may be long. */
  async send<T>(
    subject: string,
    effect: Effect,
    attempt: () => Promise<T>,
    renew: () => boolean,
  ): Promise<T> {
    const { signal } = this.context;
    let isInDoubt = false;
    const fenced = async () => {
      if (effect === 'once') await this.context.fence?.();
      return withRetries(attempt, renew, signal).catch((error: unknown) => {
        if (error instanceof Throttled) this.warn(error);
        isInDoubt ||= error instanceof ThrottledInDoubt;
        throw error;
      });
    };
    return this.throttle.run(fenced, this.patienceMs, signal).catch((error: unknown) => {
      throw isInDoubt && !hasKind(error, 'unknown-outcome')
        ? unknownOutcome(subject, messageOf(error))
        : error;
    });
  }

  private warn({ message }: Throttled): void {
    if (performance.now() - this.warnedAt < WARNING_INTERVAL_MS) return;
    this.warnedAt = performance.now();
    this.context.log.warn(`Sending requests more slowly. ${message}`);
  }
}

/**
 * Tries again after a brief outage, and after a refusal that `renew` can mend. The pipeline's own retries deal with
 * longer outages.
 */
export async function withRetries<T>(
  attempt: () => Promise<T>,
  renew: () => boolean,
  signal: AbortSignal | undefined,
): Promise<T> {
  for (let renewed = false, failures = 0; ;) {
    try {
      return await attempt();
    } catch (error) {
      if (hasKind(error, 'denied') && !renewed && renew()) renewed = true;
      else if (hasKind(error, 'unavailable') && failures < RETRIES && !signal?.aborted)
        await sleep(backoffMs(RETRY_BACKOFF, ++failures));
      else throw error;
    }
  }
}

/** Aborts after a time, or with `parent`. `AbortSignal.any` would leak on a parent that lives long. */
export function requestSignal(timeoutMs: number, parent: AbortSignal | undefined) {
  const controller = new AbortController();
  const abandon = () => controller.abort(new Error('the request was abandoned'));
  const timer = setTimeout(() => controller.abort(new Error(`no answer within ${timeoutMs} ms`)), timeoutMs);
  if (parent?.aborted) abandon();
  parent?.addEventListener('abort', abandon);
  const release = () => {
    clearTimeout(timer);
    parent?.removeEventListener('abort', abandon);
  };
  return { signal: controller.signal, release };
}

/** Whether a request surely never left. */
export function neverConnected(error: unknown): boolean {
  return /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN)$|CERT/.test(codeOf(error) ?? '');
}

/** An address as typed, without its last slash. */
export function httpAddress(typed: string, setting: string): string {
  const url = URL.canParse(typed) ? new URL(typed) : undefined;
  if (!url || !/^https?:$/.test(url.protocol)) {
    throw new TidebergError('config', `Catalog not found: ${setting} is not an http:// or https:// URL.`, {
      remedy: `Set ${setting} to an address such as http://catalog:8181.`,
    });
  }
  if (url.username || url.password || url.search) {
    throw new TidebergError('config', `${setting} must not hold a user, a password or a query.`, {
      remedy: 'Put `credential` or `token` into catalog_properties, and the warehouse into warehouse.',
    });
  }
  return url.origin + url.pathname.replace(/\/+$/, '');
}

import { nextBackoffMs } from './backoff.js';
import { hasKind, type TidebergError } from './errors.js';

/** The names that AWS, Azure, Google and their likes give to "slow down", whatever the status that comes with it. */
const THROTTLING = /Throttl|TooManyRequests|(Request|Rate)LimitExceeded|SlowDown|ServerBusy/i;

const GAP_BACKOFF = { firstMs: 20, longestMs: 1000 };
/** The gap is multiplied by this after each request that gets through. */
const RECOVERY = 0.9;
const LONGEST_RETRY_AFTER_MS = 300_000;
/** A proxy also answers with a bare 503 when the service is down, and an outage should be reported soon. */
const UNEXPLAINED_PATIENCE_MS = 10_000;
/** A request that keeps being refused while others get through waits this many times longer before it gives up. */
const PATIENCE_FACTOR_WHILE_OTHERS_PASS = 10;

export interface ThrottlingReply {
  /** The `Retry-After` header. */
  retryAfter?: string | undefined;
  /** A 503 that neither names throttling nor has a `Retry-After`. */
  isUnexplained?: boolean;
}

/** Thrown by a request that was told to slow down. `failure` is what its caller gets if waiting does not help. */
export class Throttled extends Error {
  constructor(
    readonly failure: TidebergError,
    readonly reply: ThrottlingReply,
  ) {
    super(failure.message);
  }
}

/** Undefined unless a reply with this status and error name asks for fewer requests. */
export function throttlingOf(
  status: number | undefined,
  name: string,
  retryAfter: string | undefined,
): ThrottlingReply | undefined {
  if (status === 429 || THROTTLING.test(name)) return { retryAfter };
  return status === 503 ? { retryAfter, isUnexplained: !retryAfter } : undefined;
}

/** `Retry-After` is a number of seconds or a date. */
export function retryAfterMs(header: string | undefined, now = Date.now()): number {
  const ms = /^\s*\d+(\.\d+)?\s*$/.test(header ?? '')
    ? Number(header) * 1000
    : Date.parse(header ?? '') - now;
  return ms > 0 ? Math.min(ms, LONGEST_RETRY_AFTER_MS) : 0;
}

const throttles = new Map<string, Throttle>();

/**
 * Paces all of the process's requests to one service. They go at once until the service objects. Then they go in
 * order, with a gap between them that doubles at each refusal and shrinks at each success.
 */
export class Throttle {
  private gapMs = 0;
  private nextAt = 0;
  private slowedAt = -Infinity;
  private admittedAt = -Infinity;
  private readonly waiting = new Set<() => void>();
  private timer: NodeJS.Timeout | undefined;

  static of(service: string): Throttle {
    if (!throttles.has(service)) throttles.set(service, new Throttle());
    return throttles.get(service)!;
  }

  /** Sends again after each `Throttled`, until the service has admitted no request for `patienceMs`. */
  async run<T>(send: () => Promise<T>, patienceMs: number, signal: AbortSignal | undefined): Promise<T> {
    for (let firstRefusedAt: number | undefined; ;) {
      await this.turn(signal);
      const sentAt = performance.now();
      try {
        const result = await send();
        this.speedUp();
        return result;
      } catch (error) {
        if (!(error instanceof Throttled)) {
          // An error such as "no such table" still shows that the service accepted the request.
          if (!hasKind(error, 'unavailable', 'unknown-outcome')) this.speedUp();
          throw error;
        }
        this.slowDown(sentAt, error.reply);
        const now = performance.now();
        const limitMs = Math.min(patienceMs, error.reply.isUnexplained ? UNEXPLAINED_PATIENCE_MS : Infinity);
        firstRefusedAt ??= now;
        const admitsNothing = now - Math.max(firstRefusedAt, this.admittedAt) > limitMs;
        if (admitsNothing || now - firstRefusedAt > PATIENCE_FACTOR_WHILE_OTHERS_PASS * limitMs)
          throw error.failure;
      }
    }
  }

  private speedUp(): void {
    this.admittedAt = performance.now();
    this.gapMs = this.gapMs > 1 ? this.gapMs * RECOVERY : 0;
  }

  private slowDown(sentAt: number, { retryAfter }: ThrottlingReply): void {
    const now = performance.now();
    // Requests that were under way together count as one refusal.
    if (sentAt > this.slowedAt) {
      this.gapMs = nextBackoffMs(GAP_BACKOFF, this.gapMs);
      this.slowedAt = now;
    }
    this.nextAt = Math.max(this.nextAt, now + Math.max(this.gapMs, retryAfterMs(retryAfter)));
  }

  /**
   * Waits for this request's turn. An abort only ends the wait, so that the request itself fails with its own
   * error.
   */
  private turn(signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve) => {
      if (signal?.aborted) return resolve();
      const go = () => {
        this.waiting.delete(go);
        signal?.removeEventListener('abort', leave);
        resolve();
      };
      const leave = () => {
        go();
        this.release();
      };
      this.waiting.add(go);
      signal?.addEventListener('abort', leave);
      this.release();
    });
  }

  private release(): void {
    clearTimeout(this.timer);
    for (const go of this.waiting) {
      const now = performance.now();
      if (now < this.nextAt) {
        this.timer = setTimeout(() => this.release(), Math.ceil(this.nextAt - now));
        return;
      }
      this.nextAt = now + this.gapMs;
      go();
    }
  }
}

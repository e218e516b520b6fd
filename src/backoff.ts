/** How the delay grows while something keeps failing. Every retry in the project takes its delay from here. */
export interface Backoff {
  /** The delay after the first failure. */
  firstMs: number;
  longestMs: number;
  /** What each further failure multiplies the delay by. Default: 2. */
  factor?: number;
  /**
   * The share of a delay, from 0 to 1, that may be cut off at random, so that callers who failed together do not
   * all come back together. Default: 0.
   */
  jitter?: number;
}

/** How long to wait after `failures` failures in a row, counted from 1. */
export function backoffMs(backoff: Backoff, failures: number): number {
  return bounded(backoff, backoff.firstMs * (backoff.factor ?? 2) ** (failures - 1));
}

/** The delay that follows `previousMs`, for a caller that also shortens its delay and so cannot count failures. */
export function nextBackoffMs(backoff: Backoff, previousMs: number): number {
  return bounded(backoff, previousMs * (backoff.factor ?? 2));
}

function bounded({ firstMs, longestMs, jitter = 0 }: Backoff, ms: number): number {
  return Math.min(longestMs, Math.max(firstMs, ms)) * (1 - jitter * Math.random());
}

import { backoffMs } from '../backoff.js';
import { codeOf, messageOf, TidebergError, type ErrorKind } from '../errors.js';
import { explainPostgresError } from '../postgres/errors.js';

interface RetryPolicy {
  firstMs: number;
  longestMs: number;
  /** Whether trying again helps without anybody acting, so that `--once` does too. */
  isTransient: boolean;
}

const RACE: RetryPolicy = { firstMs: 100, longestMs: 5000, isTransient: true };
/** An edit, a resync request or SIGHUP ends any of these waits at once. */
const POLICIES: Record<ErrorKind, RetryPolicy> = {
  conflict: RACE,
  fenced: RACE,
  'needs-copy': RACE,
  'unknown-outcome': { firstMs: 500, longestMs: 10_000, isTransient: true },
  unavailable: { firstMs: 250, longestMs: 10_000, isTransient: true },
  denied: { firstMs: 500, longestMs: 15_000, isTransient: false },
  'not-found': { firstMs: 500, longestMs: 15_000, isTransient: false },
  config: { firstMs: 2000, longestMs: 30_000, isTransient: false },
  table: { firstMs: 2000, longestMs: 30_000, isTransient: false },
  blocked: { firstMs: 2000, longestMs: 30_000, isTransient: false },
};

const TRIES_WITH_ONCE = 4;

/** How long to wait after so many failures in a row, or undefined to give up. */
export function retryDelayMs(kind: ErrorKind, failures: number, once: boolean): number | undefined {
  const { firstMs, longestMs, isTransient } = POLICIES[kind];
  if (once && (!isTransient || failures >= TRIES_WITH_ONCE)) return undefined;
  return Math.round(backoffMs({ firstMs, longestMs, jitter: 0.25 }, failures));
}

/** Gives a kind and a remedy to whatever was thrown. */
export function classify(thrown: unknown): TidebergError {
  const cause = explainPostgresError(thrown);
  if (cause instanceof TidebergError) return cause;
  const unavailable = (lead: string, remedy: string) =>
    new TidebergError('unavailable', `${lead}: ${messageOf(cause)}`, { remedy, cause });
  switch (codeOf(cause)) {
    case 'ENOSPC':
    case 'EDQUOT':
    case 'EFBIG':
      return unavailable(
        'The local disk is full',
        'Free space in --data-dir. The pipeline resumes by itself.',
      );
    case 'ENOENT':
      return unavailable('A local file has vanished', 'If --data-dir was emptied, the pipeline refills it.');
    case 'EACCES':
    case 'EROFS':
      return unavailable('Cannot write a local file', 'Make --data-dir writable for the relay.');
    default:
      return unavailable(
        'Unexpected error',
        'If it persists, report it with the output of --log-level debug.',
      );
  }
}

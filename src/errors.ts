export type ErrorKind =
  /** A setting is wrong; only an edit helps. */
  | 'config'
  /** Postgres, the catalog, the store or the disk is out of reach or full; time may help. */
  | 'unavailable'
  /** Credentials were refused or lack a right; secrets are read again before the next try. */
  | 'denied'
  /** A catalog, namespace, table, bucket or file does not exist. */
  | 'not-found'
  /** Another writer committed first, and ours certainly did not land. */
  | 'conflict'
  /** A commit may or may not have landed, so nothing of it may be deleted. */
  | 'unknown-outcome'
  /** We lost the lock, or the table no longer holds the position that the batch started from. */
  | 'fenced'
  /** The changes cannot be applied to what the table holds; a fresh copy mends it. */
  | 'needs-copy'
  /** One table cannot go on until a person acts. */
  | 'table'
  /** The whole pipeline cannot go on until a person acts. */
  | 'blocked';

export interface ErrorDetails {
  /** What to do about it, ready to paste where possible. */
  remedy?: string;
  table?: string;
  cause?: unknown;
}

export class TidebergError extends Error {
  override readonly name = 'TidebergError';
  readonly remedy: string | undefined;
  readonly table: string | undefined;

  constructor(
    readonly kind: ErrorKind,
    message: string,
    details: ErrorDetails = {},
  ) {
    super(message, { cause: details.cause });
    this.remedy = details.remedy;
    this.table = details.table;
  }
}

export function hasKind(error: unknown, ...kinds: ErrorKind[]): error is TidebergError {
  return error instanceof TidebergError && kinds.includes(error.kind);
}

export function messageOf(error: unknown): string {
  // A refused connection to a name with several addresses has an empty message of its own.
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join('; ');
  return error instanceof Error ? error.message : String(error);
}

/** The SQLSTATE of a Postgres error, or the errno name of a system error. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

/** Turns a `config` error into a `table` error, so that a setting which is wrong for one table stops no other. */
export function asTableFault<T>(work: () => T): T {
  try {
    return work();
  } catch (error) {
    if (!hasKind(error, 'config')) throw error;
    throw new TidebergError('table', error.message, { remedy: error.remedy, cause: error });
  }
}

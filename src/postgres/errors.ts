import { codeOf, messageOf, TidebergError, type ErrorKind } from '../errors.js';

/** Keeps the SQLSTATE, so that callers can still tell one fault from another with `codeOf`. */
class PostgresError extends TidebergError {
  readonly code: string | undefined;

  constructor(kind: ErrorKind, message: string, remedy: string, cause: unknown) {
    super(kind, message, { remedy, cause });
    this.code = codeOf(cause);
  }
}

const LOST_CONNECTION =
  /^(Connection terminated|Client has encountered a connection error|Client was closed and is not queryable)/;
const CHECK_SERVER = 'Check that Postgres is up and can be reached.';

/** Turns faults of the connection, of rights and of resources into TidebergErrors. Others pass as they are. */
export function explainPostgresError(error: unknown): unknown {
  if (error instanceof TidebergError) return error;
  const message = messageOf(error);
  const explained = (kind: ErrorKind, lead: string, remedy: string) =>
    new PostgresError(kind, `${lead}: ${message}`, (error as { hint?: string }).hint ?? remedy, error);
  const code = codeOf(error) ?? '';

  if (LOST_CONNECTION.test(message) || /^(08...|57P0.|25P0[34]|ECONNRESET|EPIPE|ETIMEDOUT)$/.test(code)) {
    return explained('unavailable', 'Lost the connection to Postgres', CHECK_SERVER);
  }
  switch (code) {
    case '42501':
      return explained(
        'denied',
        'Postgres refused',
        /replication (role|slots)/i.test(message)
          ? 'As a superuser, run ALTER ROLE … REPLICATION for this role. `tideberg doctor` prints the statement.'
          : 'Run `tideberg doctor` to see which right the role lacks.',
      );
    case '25006':
      return explained('unavailable', 'Postgres is read-only', 'Point --postgres-url at the primary.');
    case '53100':
      return explained('unavailable', "Postgres's disk is full", 'Free space on the database server.');
    case '53400':
      return explained('unavailable', 'Postgres is at a limit', 'Raise the setting that the message names.');
    case '40001':
    case '40P01':
    case '55P03':
    case '57014':
      return explained(
        'unavailable',
        'Postgres gave up a statement',
        'Look for long transactions that hold locks.',
      );
    default:
      return error;
  }
}

export function isWrongPassword(error: unknown): boolean {
  return codeOf(error) === '28P01' || /authentication failed|no such user/i.test(messageOf(error));
}

/** Explains a failure to connect. Poolers give one SQLSTATE for everything, so the message is examined too. */
export function explainConnectError(error: unknown, place: string): TidebergError {
  if (error instanceof TidebergError) return error;
  const message = messageOf(error);
  const explained = (kind: ErrorKind, remedy: string) =>
    new PostgresError(kind, `Cannot connect to Postgres at ${place}: ${message}`, remedy, error);
  const code = codeOf(error) ?? '';

  if (/pg_hba|SSL required/i.test(message)) {
    return explained('denied', 'Allow this host, role and database in pg_hba.conf, and check sslmode.');
  }
  if (code.startsWith('28') || code === '42501' || isWrongPassword(error)) {
    return explained('denied', 'Check the user and the password. In a URL, write % as %25 and @ as %40.');
  }
  if (code === '3D000' || /no such database/i.test(message)) {
    return explained('not-found', 'Check the name of the database in the URL.');
  }
  if (/does not support SSL/.test(message)) {
    return explained('denied', 'Turn on TLS in the server, or use sslmode=prefer.');
  }
  if (/CERT|SIGNATURE|^ERR_(TLS|SSL|OSSL)/.test(code)) {
    return explained('denied', "Check sslmode, sslrootcert and the name in the server's certificate.");
  }
  if (code === '53300' || /no more connections/i.test(message)) {
    return explained('unavailable', "Lower --max-connections, or raise the server's limit.");
  }
  if (/unsupported startup parameter/i.test(message)) {
    return explained('config', 'The pooler refuses it: take `options` out of the URL and unset PGOPTIONS.');
  }
  return explained('unavailable', `${CHECK_SERVER} Check the host and the port in the URL.`);
}

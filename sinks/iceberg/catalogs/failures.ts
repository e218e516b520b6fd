import { hasKind, TidebergError } from '../../../src/errors.js';
import { displayName, type TableId } from '../../../src/lake/model/table-id.js';
import { redact } from '../../../src/redaction.js';

// Users of pg_tide search for the first words of these messages.

/** The names of AWS's errors for refused credentials. Their status is often 400. */
export const AWS_DENIAL =
  /AccessDenied|UnrecognizedClient|InvalidSignature|ExpiredToken|InvalidClientToken|CredentialsProvider/;

/** Makes a server's message fit to show. It may be a whole page, and it may quote the secrets that it was sent. */
export function quoted(words: string): string {
  return redact(words).replace(/\s+/g, ' ').trim().slice(0, 600);
}

export function catalogNotFound(address: string, reason: string, remedy: string): TidebergError {
  return new TidebergError('unavailable', `Catalog not found at ${address}: ${quoted(reason)}`, { remedy });
}

export function catalogDenied(address: string, reason: string, remedy: string): TidebergError {
  return new TidebergError('denied', `Access denied to the catalog at ${address}: ${quoted(reason)}`, {
    remedy,
  });
}

export function catalogFailed(address: string, reason: string): TidebergError {
  return new TidebergError('unavailable', `The catalog at ${address} failed: ${quoted(reason)}`, {
    remedy: "If it lasts, look at the catalog's own log.",
  });
}

export function catalogBusy(address: string, reason: string): TidebergError {
  return new TidebergError('unavailable', `The catalog at ${address} is busy: ${quoted(reason)}`, {
    remedy: "Raise the catalog's rate limit, or flush_interval_ms. The pipeline resumes by itself.",
  });
}

/**
 * If a catalog answers "not found" even to a request to create, it is hiding something for want of a permission.
 * Nothing has been lost.
 */
export function failedCreation(error: unknown): unknown {
  if (!hasKind(error, 'not-found')) return error;
  return new TidebergError('unavailable', error.message, {
    remedy: "Check that the catalog's user may see and create it. Some catalogs answer a denial with 404.",
  });
}

export function catalogRefused(subject: string, reason: string): TidebergError {
  return new TidebergError('table', `The catalog refused a change to ${subject}: ${quoted(reason)}`, {
    remedy: "Check the pipeline's namespace, table and format_version against what the catalog allows.",
  });
}

export function tableNotFound(subject: string, reason = 'it was dropped or renamed'): TidebergError {
  return new TidebergError('not-found', `Namespace/Table not found: ${subject}: ${quoted(reason)}`, {
    remedy: "Check the pipeline's namespace and table, and that the catalog's user may see and create them.",
  });
}

export function commitConflict(subject: string, reason = 'another writer came first'): TidebergError {
  return new TidebergError('conflict', `Commit conflict on ${subject}: ${quoted(reason)}`);
}

export function unknownOutcome(subject: string, reason: string): TidebergError {
  return new TidebergError(
    'unknown-outcome',
    `The catalog did not confirm a change to ${subject}: ${quoted(reason)}`,
    {
      remedy:
        'The relay looks at the table before it tries again. If it lasts, check the catalog and catalog_uri.',
    },
  );
}

export function notIceberg(id: TableId): TidebergError {
  return new TidebergError(
    'table',
    `${displayName(id)} exists in the catalog, but is not an Iceberg table.`,
    {
      remedy: 'Set another namespace or table for it in the pipeline.',
    },
  );
}

export function subjectOf(ids: TableId[]): string {
  const more = ids.length > 3 ? ` and ${ids.length - 3} more` : '';
  return ids.slice(0, 3).map(displayName).join(', ') + more;
}

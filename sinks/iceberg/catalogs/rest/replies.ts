import { TidebergError } from '../../../../src/errors.js';
import { parseJson } from '../../../../src/lake/model/json.js';
import { type Throttled, throttlingOf } from '../../../../src/throttle.js';
import {
  AWS_DENIAL,
  catalogDenied,
  catalogFailed,
  catalogNotFound,
  catalogRefused,
  commitConflict,
  quoted,
  tableNotFound,
  unknownOutcome,
} from '../failures.js';
import { type Effect, throttledRequest } from '../requests.js';
import type { HttpReply } from './http.js';

export const CHECK_ADDRESS =
  'Check catalog_uri (the address up to, but without, /v1) and that the catalog is running.';

const CHECK_CREDENTIALS =
  'Check token, credential or the SigV4 keys in catalog_properties, and what the catalog grants that user.';

/**
 * Matches the many ways in which catalogs say that a table is missing. A missing route, warehouse or metadata file is a
 * 404 too, and must not match.
 */
const NO_SUCH_TABLE =
  /no.?such.?(iceberg)?(tab|namespace|database)|(table|tabular|namespace|database|schema|entity).*(not.?found|not.?exist)/i;
/** The statuses with which the protocol turns down a request for what it says. */
const REFUSALS = [400, 405, 406, 422];
/** Other names come with those statuses too, such as AWS's OperationTimeoutException. */
const INVALID_REQUEST = /BadRequest|Illegal|Invalid|Validation|Unsupported|Unprocessable/i;
const TOO_LARGE = 413;

/** What a request was about, for its errors. */
export interface Purpose {
  subject: string;
  effect: Effect;
}

export type JsonObject = Record<string, unknown>;

interface ReadReply {
  body?: JsonObject;
  /** The error's name, from Iceberg's error model or from AWS's. */
  type: string;
  message: string;
  /** How to speak of the reply in an error. */
  reason: string;
}

export function readReply({ status, headers, text }: HttpReply): ReadReply {
  const body = objectOf(text);
  if (status < 300)
    return { body, type: '', message: '', reason: `HTTP ${status} without the expected JSON` };
  const error = body?.error as JsonObject | string | null | undefined;
  const model = typeof error === 'object' ? error : undefined;
  const type = joined([headers['x-amzn-errortype'] ?? body?.__type, model?.type ?? model?.status]);
  const message = joined(model ? [model.message] : [error, body?.error_description, body?.message]);
  const said = joined([type, message]) || text.replace(/<[^>]*>/g, ' ').slice(0, 2000);
  return { body, type, message, reason: `HTTP ${status} ${said}` };
}

const joined = (words: unknown[]) => words.filter((word) => word && typeof word === 'string').join(': ');

function objectOf(text: string): JsonObject | undefined {
  try {
    const value = parseJson(text);
    return value && typeof value === 'object' ? (value as JsonObject) : undefined;
  } catch {
    return undefined;
  }
}

/** Undefined unless the reply asks for fewer requests. */
export function throttledReply(reply: HttpReply, address: string, effect: Effect): Throttled | undefined {
  const { type, reason } = readReply(reply);
  const throttling = throttlingOf(reply.status, type, reply.headers['retry-after']);
  return (
    throttling && throttledRequest(address, reason, throttling, effect === 'once' && reply.status >= 500)
  );
}

/**
 * Turns a failed reply into an error. Only a reply that is clearly the catalog's own decides the kind. Any other may
 * come from a proxy, and counts as an outage.
 */
export function explainReply(reply: HttpReply, address: string, { subject, effect }: Purpose): TidebergError {
  const { status } = reply;
  const { body, type, message, reason } = readReply(reply);
  const isWrite = effect === 'once';
  if (/NoSuchBucket|bucket does not exist|S3Exception|StorageException/i.test(reason) && status !== 409) {
    return storageFailure(reason, isWrite && status >= 500);
  }
  if (status >= 500) return isWrite ? unknownOutcome(subject, reason) : catalogFailed(address, reason);
  if (status === 401 || status === 403 || status === 419 || AWS_DENIAL.test(type))
    return catalogDenied(address, reason, CHECK_CREDENTIALS);
  // Paths are taken out first. A gateway that quotes the URL would otherwise seem to say that a table is missing.
  if (status === 404 && NO_SUCH_TABLE.test(`${type} ${message.replace(/\S*\/\S*/g, '')}`))
    return tableNotFound(subject, reason);
  // Up to Iceberg 1.10, a snapshot that was overtaken is a bad request rather than a conflict.
  if (isWrite && (status === 409 || /Cannot add (a )?snapshot.*(sequence number|first-row-id)/i.test(reason)))
    return commitConflict(subject, reason);
  // Catalogs have names of their own for a change that they refuse, but they give them in Iceberg's error model.
  const isRefusal = INVALID_REQUEST.test(type) || (isWrite && type !== '' && typeof body?.error === 'object');
  if ((isRefusal && REFUSALS.includes(status)) || status === TOO_LARGE)
    return catalogRefused(subject, reason);
  return isWrite ? unknownOutcome(subject, reason) : catalogNotFound(address, reason, CHECK_ADDRESS);
}

/** The catalog writes the metadata files, so it can be the one that the store turns away. */
function storageFailure(reason: string, isUnsure: boolean): TidebergError {
  const message = `Access denied to storage, or no such bucket, for the catalog itself: ${quoted(reason)}`;
  return new TidebergError(isUnsure ? 'unknown-outcome' : 'unavailable', message, {
    remedy: "Check warehouse, that its bucket exists, and the catalog's own storage credentials.",
  });
}

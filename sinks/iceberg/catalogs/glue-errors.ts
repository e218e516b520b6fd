import { messageOf, TidebergError } from '../../../src/errors.js';
import { type Throttled, throttlingOf } from '../../../src/throttle.js';
import {
  AWS_DENIAL,
  catalogDenied,
  catalogFailed,
  catalogNotFound,
  catalogRefused,
  commitConflict,
  tableNotFound,
  unknownOutcome,
} from './failures.js';
import { type Effect, neverConnected, throttledRequest } from './requests.js';

const CHECK_ADDRESS =
  'Check catalog_uri, which AWS itself does not need, and glue.region in catalog_properties.';

interface GlueSdkError {
  name?: string;
  $metadata?: { httpStatusCode?: number };
  $response?: { headers?: Record<string, string> };
}

export function explainGlueError(
  error: unknown,
  address: string,
  subject: string,
  effect: Effect,
): TidebergError | Throttled {
  const { name = '', $metadata, $response } = error as GlueSdkError;
  const status = $metadata?.httpStatusCode;
  const reason = name === 'Error' ? messageOf(error) : `${name}: ${messageOf(error)}`;
  const throttling = throttlingOf(status, name, $response?.headers?.['retry-after']);
  if (throttling) return throttledRequest(address, reason, throttling, effect === 'once' && status! >= 500);
  if (name === 'EntityNotFoundException') return tableNotFound(subject, reason);
  if (/ConcurrentModification|AlreadyExists|VersionMismatch/.test(name))
    return commitConflict(subject, reason);
  if (AWS_DENIAL.test(name) || status === 401 || status === 403) {
    const remedy =
      "Check the AWS credentials (glue.access-key-id, s3_access_key_id or the SDK's chain) and their Glue policy.";
    return catalogDenied(address, reason, remedy);
  }
  if (/Region is missing/.test(reason)) {
    return new TidebergError('config', 'The Glue catalog needs a region.', {
      remedy: 'Set s3_region, glue.region in catalog_properties, or AWS_REGION.',
    });
  }
  const isOverQuota = effect === 'once' && /ResourceNumberLimit/.test(name);
  if (isOverQuota || /InvalidInput|Validation/.test(name)) return catalogRefused(subject, reason);
  if (neverConnected(error)) return catalogNotFound(address, reason, CHECK_ADDRESS);
  if (effect === 'once') return unknownOutcome(subject, reason);
  return status && status >= 500
    ? catalogFailed(address, reason)
    : catalogNotFound(address, reason, CHECK_ADDRESS);
}

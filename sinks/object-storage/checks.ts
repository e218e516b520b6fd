import type { SourceTable } from '../../src/batch/batch.js';
import { type Finding, warning } from '../../src/doctor/finding.js';
import type { CheckContext } from '../../src/doctor/sink-checks.js';
import { checkStore } from '../../src/doctor/store-check.js';
import { openStore } from '../../src/storage/open.js';
import { bucketUrl, type ObjectStorageConfig } from './config.js';
import { prefixOf } from './file-names.js';

export async function checkDestination(
  config: ObjectStorageConfig,
  [outbox]: SourceTable[],
  { signal }: CheckContext,
): Promise<Finding[]> {
  const beforeDates = prefixOf(config.prefix, outbox?.name ?? 'outbox').replace(/\/[^/]*\{.*/s, '');
  const store = openStore(config, { signal });
  // Query engines skip a folder with such a name, in case the probe may not be deleted.
  const finding = await checkStore(store, `${bucketUrl(config)}${beforeDates}/_doctor`).finally(() =>
    store.close(),
  );
  if (!finding.message.startsWith('Access denied to storage: cannot read')) return [finding];
  return [warning('store', `${finding.message}. Delivery works, but a resync would wait.`, finding.remedy)];
}

import { allFields } from '../../../src/lake/model/fields.js';
import type { ContentFile } from '../format/data-file.js';
import { isOfFirstRevision } from '../format/file-names.js';
import { currentSchema, type TableMetadata } from '../format/metadata.js';

/**
 * A test for the data files that the first release wrote with bounds or statistics by which engines skip matching
 * rows. It needs a file's metrics. Compaction replaces such files.
 */
export function outdatedFileTest(metadata: TableMetadata): (file: ContentFile) => boolean {
  const { fields } = currentSchema(metadata);
  const uuids = new Set(fields.filter(({ type }) => type === 'uuid').map(({ id }) => id));
  // A struct's fields have no metrics, so any file may hold their values. No filter reaches into a list or a map.
  const inStruct = fields.some(
    ({ type }) =>
      typeof type !== 'string' &&
      type.type === 'struct' &&
      allFields(type).some((field) => field.type === 'uuid'),
  );
  return (file) =>
    file.content === 'data' &&
    isOfFirstRevision(metadata, file.path) &&
    (inStruct ||
      file.metrics.some(({ fieldId, nulls, nans, upper }) =>
        uuids.has(fieldId) ? nulls !== file.records : Boolean(nans && upper),
      ));
}

import { groupBy } from '../../../src/group-by.js';
import { partitionKey } from '../../../src/lake/model/files.js';
import { isDeletionVector, type TrackedFile } from '../format/data-file.js';

export interface ScanTask {
  file: TrackedFile;
  /** A delete file without `referencedDataFile` may also hold deletes of other data files. */
  deletes: TrackedFile[];
}

const WHOLE_TABLE = '*';

function scopeOf(deletes: TrackedFile): string {
  // A spec of only void fields counts as unpartitioned. Tideberg only refuses equality deletes and never applies them,
  // so too wide a scope is safe.
  const unpartitioned = deletes.partition.every((value) => value === null);
  if (deletes.content === 'equality-deletes' && unpartitioned) return WHOLE_TABLE;
  return deletes.referencedDataFile ?? partitionKey(deletes);
}

/** Pairs a snapshot's data files with its delete files, by the spec's rules for scan planning. */
export function attachDeletes(files: TrackedFile[]): ScanTask[] {
  const byScope = groupBy(
    files.filter((file) => file.content !== 'data'),
    scopeOf,
  );
  return files
    .filter((file) => file.content === 'data')
    .map((file) => {
      const deletes = [file.path, partitionKey(file), WHOLE_TABLE]
        .flatMap((scope) => byScope.get(scope) ?? [])
        .filter(({ content, sequenceNumber }) =>
          content === 'equality-deletes'
            ? sequenceNumber > file.sequenceNumber
            : sequenceNumber >= file.sequenceNumber,
        );
      if (!deletes.some(isDeletionVector)) return { file, deletes };
      return {
        file,
        deletes: deletes.filter((d) => isDeletionVector(d) || d.content === 'equality-deletes'),
      };
    });
}

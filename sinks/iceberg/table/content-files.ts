import type { Field } from '../../../src/lake/model/fields.js';
import type { DataFile, DeleteFile, FileChanges, Unreadable } from '../../../src/lake/model/files.js';
import { decodeValue } from '../../../src/lake/model/value.js';
import { lowerBound, upperBound } from '../format/bounds.js';
import type { ColumnMetrics, ContentFile, TrackedFile } from '../format/data-file.js';
import type { SnapshotChange } from './snapshot-producer.js';

// Translates between the files of the data path and those that manifests describe.

/** The manifest's description of a new data file. */
export function toContentFile(file: DataFile): ContentFile {
  const { path, records, bytes, specId, partition, sortOrderId, statistics = [] } = file;
  const metrics = statistics.map(
    ({ fieldId, type, bytes, nulls, nans, min = null, max = null }): ColumnMetrics => {
      const counts = { fieldId, values: records, nulls, bytes, nans };
      if (typeof type !== 'string') return counts;
      return { ...counts, lower: lowerBound(type, min), upper: upperBound(type, max) };
    },
  );
  return {
    content: 'data',
    format: 'PARQUET',
    path,
    records,
    bytes,
    specId,
    partition,
    sortOrderId,
    metrics,
  };
}

/** The file with typed statistics for those of its columns that are among `fields`. */
export function withStatistics<File extends ContentFile>(file: File, fields: Field[]): File & DataFile {
  const types = new Map(fields.map(({ id, type }) => [id, type]));
  const statistics = file.metrics.flatMap(({ fieldId, bytes, nulls, nans, lower, upper }) => {
    const type = types.get(fieldId);
    if (type === undefined) return [];
    const decode = (bound?: Uint8Array) =>
      bound && typeof type === 'string' ? decodeValue(type, bound) : undefined;
    return { fieldId, type, bytes, nulls, nans, min: decode(lower), max: decode(upper) };
  });
  return { ...file, metrics: [], statistics };
}

/** A file that this format has listed or written, and that the data path hands back unchanged. */
export function ownFile(file: DataFile | DeleteFile): ContentFile {
  if ('content' in file) return file as ContentFile;
  throw new Error(`${file.path} is not a file of an Iceberg table.`);
}

export function toSnapshotChange(files: FileChanges): Pick<SnapshotChange, 'add' | 'remove'> {
  return {
    add: [...files.addedData.map(toContentFile), ...files.addedDeletes.map(ownFile)],
    remove: [...files.removedData, ...files.removedDeletes].map(ownFile),
  };
}

/** Says so on a file that the spec allows and Tideberg cannot read. */
export function noteIfUnreadable(file: TrackedFile): TrackedFile & { unreadable?: Unreadable } {
  if (file.content === 'equality-deletes') {
    const message = `${file.path} holds equality deletes, which Tideberg does not read.`;
    const remedy =
      "Have the engine that wrote them compact the table, for instance with Spark's rewrite_data_files.";
    return { ...file, unreadable: { message, remedy } };
  }
  if (file.content !== 'data' || file.format === 'PARQUET') return file;
  const message = `${file.path} is in the format ${file.format}, and only Parquet can be read.`;
  const remedy = 'Have the engine that wrote it rewrite the table with write.format.default = parquet.';
  return { ...file, unreadable: { message, remedy } };
}

/** Says so on a file that was added by a later commit than the one that its rows date from. */
export function noteIfBackdated<File extends TrackedFile>(file: File): File & { addedAt?: number } {
  const { sequenceNumber, fileSequenceNumber: addedAt = sequenceNumber } = file;
  return addedAt > sequenceNumber ? { ...file, addedAt } : file;
}

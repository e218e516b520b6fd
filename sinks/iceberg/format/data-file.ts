import type { Value } from '../../../src/lake/model/value.js';

export type FileContent = 'data' | 'position-deletes' | 'equality-deletes';

/** What is known of one column in one file. Bounds are in the spec's binary form for single values. */
export interface ColumnMetrics {
  fieldId: number;
  bytes?: number;
  /** NULL and NaN included. */
  values?: number;
  nulls?: number;
  nans?: number;
  lower?: Uint8Array;
  upper?: Uint8Array;
}

/** A data file, a delete file or one deletion vector in a Puffin file, as a manifest describes it. */
export interface ContentFile {
  content: FileContent;
  path: string;
  /** `PARQUET`, `PUFFIN`, `AVRO` or `ORC`. */
  format: string;
  specId: number;
  /** One value for each field of the spec. */
  partition: Value[];
  records: number;
  bytes: number;
  metrics: ColumnMetrics[];
  splitOffsets?: number[];
  sortOrderId?: number;
  equalityIds?: number[];
  keyMetadata?: Uint8Array;
  /** Left out for a new file, which inherits it. */
  firstRowId?: number;
  /** The only data file that these deletes apply to. */
  referencedDataFile?: string;
  /** Where a deletion vector lies in its Puffin file. */
  contentOffset?: number;
  contentBytes?: number;
}

/** A file in a table, with all that it inherits from its manifest filled in. */
export interface TrackedFile extends ContentFile {
  snapshotId: bigint;
  sequenceNumber: number;
  fileSequenceNumber: number | undefined;
  /** Set in a listing without metrics, if they show that some engine misreads the file. */
  outdated?: boolean;
}

export function isDeletionVector(file: ContentFile): boolean {
  return file.format === 'PUFFIN';
}

/** Tells files apart, where the path alone does not: one Puffin file holds many deletion vectors. */
export function fileKey(file: ContentFile): string {
  return isDeletionVector(file) ? `${file.path}#${file.contentOffset}` : file.path;
}

import { type Field, parseDecimalType } from '../../../src/lake/model/fields.js';
import {
  decodeValue,
  encodeValue,
  isStoredAsLong,
  twosComplement,
  type Value,
} from '../../../src/lake/model/value.js';
import { decimalBytes } from './avro/from-iceberg.js';
import type { ColumnMetrics, ContentFile, FileContent } from './data-file.js';
import { keyOfId } from './manifest-schemas.js';
import { RESERVED_IDS } from './schema.js';

const CONTENTS: FileContent[] = ['data', 'position-deletes', 'equality-deletes'];

const METRIC_MAPS = [
  ['column_sizes', 'bytes'],
  ['value_counts', 'values'],
  ['null_value_counts', 'nulls'],
  ['nan_value_counts', 'nans'],
  ['lower_bounds', 'lower'],
  ['upper_bounds', 'upper'],
] as const;

type MetricMaps = Partial<Record<(typeof METRIC_MAPS)[number][0], { key: number; value: unknown }[]>>;

/** The `data_file` struct of a manifest entry. */
export interface DataFileRecord extends MetricMaps {
  content?: number;
  file_path: string;
  file_format: string;
  partition: Record<string, Value | undefined>;
  record_count: number;
  file_size_in_bytes: number;
  key_metadata?: Uint8Array;
  split_offsets?: number[];
  equality_ids?: number[];
  sort_order_id?: number;
  first_row_id?: number;
  referenced_data_file?: string;
  content_offset?: number;
  content_size_in_bytes?: number;
}

export type PartitionColumn = Field & { type: string };

export function toRecord(file: ContentFile, partition: PartitionColumn[]): DataFileRecord {
  const values = partition.map(({ id, type }, at) => [
    keyOfId(id),
    toStored(type, file.partition[at] ?? null),
  ]);
  const record: DataFileRecord = {
    content: CONTENTS.indexOf(file.content),
    file_path: file.path,
    file_format: file.format,
    partition: Object.fromEntries(values) as DataFileRecord['partition'],
    record_count: file.records,
    file_size_in_bytes: file.bytes,
    key_metadata: file.keyMetadata,
    split_offsets: file.splitOffsets,
    equality_ids: file.equalityIds,
    sort_order_id: file.sortOrderId,
    first_row_id: file.firstRowId,
    referenced_data_file: file.referencedDataFile,
    content_offset: file.contentOffset,
    content_size_in_bytes: file.contentBytes,
  };
  for (const column of file.metrics) {
    for (const [map, metric] of METRIC_MAPS) {
      if (column[metric] !== undefined)
        (record[map] ??= []).push({ key: column.fieldId, value: column[metric] });
    }
  }
  return record;
}

export function fromRecord(
  record: DataFileRecord,
  specId: number,
  partition: PartitionColumn[],
): ContentFile {
  const columns = new Map<number, ColumnMetrics>();
  for (const [map, metric] of METRIC_MAPS) {
    for (const { key, value } of record[map] ?? []) {
      if (!columns.has(key)) columns.set(key, { fieldId: key });
      columns.get(key)![metric] = value as number & Uint8Array;
    }
  }
  const content = CONTENTS[record.content ?? 0];
  if (!content) throw new Error(`a file has the unknown content type ${record.content}`);
  return {
    content,
    path: record.file_path,
    format: record.file_format.toUpperCase(),
    specId,
    partition: partition.map(({ id, type }) => fromStored(type, record.partition[keyOfId(id)] ?? null)),
    records: record.record_count,
    bytes: record.file_size_in_bytes,
    metrics: [...columns.values()],
    splitOffsets: record.split_offsets,
    sortOrderId: record.sort_order_id,
    equalityIds: record.equality_ids,
    keyMetadata: record.key_metadata,
    firstRowId: record.first_row_id,
    referencedDataFile: record.referenced_data_file ?? onlyPath(columns.get(RESERVED_IDS.file_path)),
    contentOffset: record.content_offset,
    contentBytes: record.content_size_in_bytes,
  };
}

/** Older writers tie position deletes to a data file only by equal bounds on its path. */
function onlyPath(paths: ColumnMetrics | undefined): string | undefined {
  const single = paths?.lower && paths.upper && Buffer.compare(paths.lower, paths.upper) === 0;
  return single ? Buffer.from(paths.lower!).toString() : undefined;
}

function toStored(type: string, value: Value): Value {
  if (value === null) return null;
  const decimal = parseDecimalType(type);
  if (decimal) return twosComplement(BigInt(value as bigint), decimalBytes(decimal.precision));
  return type === 'uuid' ? encodeValue(type, value) : value;
}

function fromStored(type: string, value: Value): Value {
  // The copy lets go of the block that the bytes are a view of.
  if (value instanceof Uint8Array) return decodeValue(type, Uint8Array.from(value));
  return typeof value === 'number' && isStoredAsLong(type) ? BigInt(value) : value;
}

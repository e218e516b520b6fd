import { messageOf, TidebergError } from '../../../src/errors.js';
import { allFields, type Field, type FieldType, type StructType } from '../../../src/lake/model/fields.js';
import { compileWriter, type KeyOf } from './avro/codec.js';
import { ContainerWriter, readContainer } from './avro/container.js';
import { toAvro } from './avro/from-iceberg.js';

const required = (id: number, name: string, type: FieldType): Field => ({ id, name, required: true, type });
const optional = (id: number, name: string, type: FieldType): Field => ({
  id,
  name,
  required: false,
  type,
});
const struct = (...fields: Field[]): StructType => ({ type: 'struct', fields });
const list = (id: number, element: FieldType): FieldType => ({
  type: 'list',
  'element-id': id,
  element,
  'element-required': true,
});
const byColumn = (keyId: number, value: string): FieldType => ({
  type: 'map',
  'key-id': keyId,
  key: 'int',
  'value-id': keyId + 1,
  value,
  'value-required': true,
});

export function manifestEntrySchema(version: number, partition: Field[]): StructType {
  const referenced = optional(143, 'referenced_data_file', 'string');
  const dataFile = struct(
    required(134, 'content', 'int'),
    required(100, 'file_path', 'string'),
    required(101, 'file_format', 'string'),
    required(102, 'partition', struct(...partition)),
    required(103, 'record_count', 'long'),
    required(104, 'file_size_in_bytes', 'long'),
    optional(108, 'column_sizes', byColumn(117, 'long')),
    optional(109, 'value_counts', byColumn(119, 'long')),
    optional(110, 'null_value_counts', byColumn(121, 'long')),
    optional(137, 'nan_value_counts', byColumn(138, 'long')),
    optional(125, 'lower_bounds', byColumn(126, 'binary')),
    optional(128, 'upper_bounds', byColumn(129, 'binary')),
    optional(131, 'key_metadata', 'binary'),
    optional(132, 'split_offsets', list(133, 'long')),
    optional(135, 'equality_ids', list(136, 'int')),
    optional(140, 'sort_order_id', 'int'),
    ...(version < 3
      ? [referenced]
      : [
          optional(142, 'first_row_id', 'long'),
          referenced,
          optional(144, 'content_offset', 'long'),
          optional(145, 'content_size_in_bytes', 'long'),
        ]),
  );
  return struct(
    required(0, 'status', 'int'),
    optional(1, 'snapshot_id', 'long'),
    optional(3, 'sequence_number', 'long'),
    optional(4, 'file_sequence_number', 'long'),
    required(2, 'data_file', dataFile),
  );
}

export function manifestFileSchema(version: number): StructType {
  const fieldSummary = struct(
    required(509, 'contains_null', 'boolean'),
    optional(518, 'contains_nan', 'boolean'),
    optional(510, 'lower_bound', 'binary'),
    optional(511, 'upper_bound', 'binary'),
  );
  return struct(
    required(500, 'manifest_path', 'string'),
    required(501, 'manifest_length', 'long'),
    required(502, 'partition_spec_id', 'int'),
    required(517, 'content', 'int'),
    required(515, 'sequence_number', 'long'),
    required(516, 'min_sequence_number', 'long'),
    required(503, 'added_snapshot_id', 'long'),
    required(504, 'added_files_count', 'int'),
    required(505, 'existing_files_count', 'int'),
    required(506, 'deleted_files_count', 'int'),
    required(512, 'added_rows_count', 'long'),
    required(513, 'existing_rows_count', 'long'),
    required(514, 'deleted_rows_count', 'long'),
    optional(507, 'partitions', list(508, fieldSummary)),
    optional(519, 'key_metadata', 'binary'),
    ...(version < 3 ? [] : [optional(520, 'first_row_id', 'long')]),
  );
}

const SPEC_NAMES = new Map<number | undefined, string>(
  [manifestEntrySchema(3, []), manifestFileSchema(3)].flatMap(allFields).map(({ id, name }) => [id, name]),
);

/** A record holds each field under the spec's name for its id, and partition values under the id itself. */
export const keyOfId = (id: number | undefined) => SPEC_NAMES.get(id) ?? `#${id}`;
const keyOf: KeyOf = (field) => keyOfId(field['field-id']);

export function recordWriter(
  schema: StructType,
  name: string,
  header: Record<string, string>,
): ContainerWriter {
  const avro = toAvro(schema, name);
  const schemas = {
    'avro.schema': JSON.stringify(avro),
    'iceberg.schema': JSON.stringify({ type: 'struct', 'schema-id': 0, fields: schema.fields }),
  };
  return new ContainerWriter({ ...header, ...schemas }, compileWriter(avro, keyOf));
}

export function* readRecords<Stored, T>(
  content: Buffer,
  url: string,
  convert: (record: Stored) => T,
): Generator<T> {
  try {
    for (const record of readContainer(content, keyOf)) yield convert(record as Stored);
  } catch (error) {
    throw unreadable(url, error);
  }
}

export function unreadable(url: string, cause: unknown): TidebergError {
  return new TidebergError('table', `The manifest file ${url} cannot be read: ${messageOf(cause)}.`, {
    remedy: 'Restore the file, or drop the Iceberg table so that it is filled again.',
    cause,
  });
}

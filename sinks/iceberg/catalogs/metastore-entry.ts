import { type FieldType, kindOf } from '../../../src/lake/model/fields.js';
import type { Swap } from './pointer-catalog.js';

// Glue's tables are modelled on the Hive Metastore's, and both describe an Iceberg table alike.

export type EntryParameters = Record<string, string>;

export function icebergPointer(parameters: EntryParameters | undefined): string | undefined {
  return parameters?.table_type?.toUpperCase() === 'ICEBERG' ? parameters.metadata_location : undefined;
}

export function pointerParameters({ from, to }: Swap): EntryParameters {
  return {
    table_type: 'ICEBERG',
    metadata_location: to.metadataLocation,
    ...(from && { previous_metadata_location: from.metadataLocation }),
  };
}

const HIVE_TYPES: Record<string, string> = {
  boolean: 'boolean',
  int: 'int',
  long: 'bigint',
  float: 'float',
  double: 'double',
  date: 'date',
  timestamp: 'timestamp',
  timestamptz: 'timestamp',
  timestamp_ns: 'timestamp',
  timestamptz_ns: 'timestamp',
  fixed: 'binary',
  binary: 'binary',
};

export function hiveType(type: FieldType): string {
  if (typeof type === 'string') {
    return kindOf(type) === 'decimal' ? type.replaceAll(' ', '') : (HIVE_TYPES[kindOf(type)] ?? 'string');
  }
  if (type.type === 'list') return `array<${hiveType(type.element)}>`;
  if (type.type === 'map') return `map<${hiveType(type.key)},${hiveType(type.value)}>`;
  return `struct<${type.fields.map((field) => `${field.name}:${hiveType(field.type)}`).join(',')}>`;
}

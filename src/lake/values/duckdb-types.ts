import { identifier } from '../../batch/duckdb-sql.js';
import { kindOf, parseDecimalType } from '../model/fields.js';
import type { ValueType } from '../model/value-type.js';

const PRIMITIVES: Record<string, string> = {
  boolean: 'BOOLEAN',
  int: 'INTEGER',
  long: 'BIGINT',
  float: 'FLOAT',
  double: 'DOUBLE',
  date: 'DATE',
  time: 'TIME',
  timestamp: 'TIMESTAMP',
  timestamptz: 'TIMESTAMPTZ',
  timestamp_ns: 'TIMESTAMP_NS',
  timestamptz_ns: 'TIMESTAMPTZ',
  uuid: 'UUID',
  binary: 'BLOB',
  fixed: 'BLOB',
  variant: 'VARIANT',
  geometry: 'BLOB',
  geography: 'BLOB',
};

/** The DuckDB type that is written to Parquet in the form that readers expect for a type. */
export function duckType(type: ValueType): string {
  if (typeof type === 'string') {
    const decimal = parseDecimalType(type);
    return decimal
      ? `DECIMAL(${decimal.precision}, ${decimal.scale})`
      : (PRIMITIVES[kindOf(type)] ?? 'VARCHAR');
  }
  if (type.type === 'list') return `${duckType(type.element)}[]`;
  if (type.type === 'map') return `MAP(${duckType(type.key)}, ${duckType(type.value)})`;
  return `STRUCT(${type.fields.map((field) => `${identifier(field.name)} ${duckType(field.type)}`).join(', ')})`;
}

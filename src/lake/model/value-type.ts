import { TidebergError } from '../../errors.js';

/** A type that need not have field ids yet. Every `FieldType` is one too. */
export type ValueType = string | ListValueType | StructValueType | MapValueType;

export interface ListValueType {
  type: 'list';
  element: ValueType;
  'element-required'?: boolean;
}

export interface StructValueType {
  type: 'struct';
  fields: { name: string; type: ValueType; required?: boolean }[];
}

export interface MapValueType {
  type: 'map';
  key: ValueType;
  value: ValueType;
  'value-required'?: boolean;
}

/** The types that Tideberg gives to the columns it creates. */
export type ColumnType = string | { type: 'list'; element: string };

export const MAX_PRECISION = 38;

const SPELLINGS: Record<string, string[]> = {
  boolean: ['bool'],
  int: ['integer', 'int4', 'smallint'],
  long: ['bigint', 'int8'],
  float: ['real', 'float4'],
  double: ['double precision', 'float8'],
  date: [],
  time: [],
  timestamp: ['timestamp_ntz', 'timestamp without time zone'],
  timestamptz: ['timestamp with time zone'],
  string: ['text', 'varchar', 'json', 'jsonb'],
  uuid: [],
  binary: ['bytea', 'bytes'],
};

export const decimalType = (precision: number, scale: number): string => `decimal(${precision}, ${scale})`;

/** Reads a value of `column_types`, such as `long`, `DECIMAL(12,2)` or `list<string>`. */
export function parseValueType(spelling: string): ColumnType {
  const text = spelling.trim().toLowerCase().replace(/\s+/g, ' ');
  const list = /^(?:list|array) ?<(.+)>$|^(.+)\[\]$/.exec(text);
  const primitive = parsePrimitive((list?.[1] ?? list?.[2] ?? text).trim());
  if (primitive) return list ? { type: 'list', element: primitive } : primitive;
  throw new TidebergError(
    'config',
    `column_types: "${spelling}" is not an Iceberg type that can be written.`,
    {
      remedy: `Use ${Object.keys(SPELLINGS).join(', ')}, decimal(P,S) with S <= P <= ${MAX_PRECISION}, or list<one of these>.`,
    },
  );
}

function parsePrimitive(text: string): string | undefined {
  const decimal = /^(?:decimal|numeric) ?\( ?(\d+) ?(?:, ?(\d+) ?)?\)$/.exec(text);
  if (!decimal)
    return Object.keys(SPELLINGS).find((name) => name === text || SPELLINGS[name]?.includes(text));
  const [precision, scale] = [Number(decimal[1]), Number(decimal[2] ?? 0)];
  const valid = precision >= 1 && precision <= MAX_PRECISION && scale <= precision;
  return valid ? decimalType(precision, scale) : undefined;
}

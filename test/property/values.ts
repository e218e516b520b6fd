import pg from 'pg';
import type { Random } from './random.js';

export const OWN_TYPES = `
  CREATE TYPE mood AS ENUM ('sad', 'so,so', 'NULL');
  CREATE TYPE pair AS (a int, b text);
  CREATE DOMAIN price AS numeric(8,2)`;

export const SWAP_LABELS = `
  ALTER TYPE mood RENAME VALUE 'sad' TO 'spare';
  ALTER TYPE mood RENAME VALUE 'so,so' TO 'sad';
  ALTER TYPE mood RENAME VALUE 'spare' TO 'so,so'`;

const TEXTS = ['', ' ', 'NULL', '\\N', '\\U', '\\.', 'a\tb\r\nc', `"it's", {x}`, 'größe 🌊', '\b\f\v\x01'];
const FLOATS = ['NaN', 'Infinity', '-Infinity', '-0', '0', '1e-37', '3.4e38'];
const MOMENTS = ['infinity', '-infinity', '0300-06-01 BC', '12000-01-01', '1969-12-31 23:59:59.999999'];

interface ValueType {
  /** Texts at the edges of the type. */
  edges: string[];
  /** A text for any number below 1,000. */
  plain: (n: number) => string;
  /** SQL for a text that Postgres stores outside the row. */
  large?: (filler: string) => string;
}

const moment = (n: number) => new Date(Date.UTC(2028, 0, n, 0, n, n, n)).toISOString();
const words: ValueType = { edges: TEXTS, plain: (n) => `word ${n}` };
const document: ValueType = {
  edges: ['null', '1.10', '{"a": [1e400, "\\n\\\\"]}', '""'],
  plain: (n) => `{"n":  ${n}}`,
  large: (filler) => `to_json(${filler})::text`,
};

/** By the name that `format_type` gives. */
const SCALARS: Record<string, ValueType> = {
  boolean: { edges: ['f'], plain: (n) => String(n % 2) },
  smallint: { edges: ['-32768', '32767'], plain: String },
  integer: { edges: ['-2147483648', '2147483647', '0'], plain: String },
  bigint: { edges: ['-9223372036854775808', '9223372036854775807', '9007199254740993'], plain: String },
  real: { edges: FLOATS, plain: (n) => `${n}.1` },
  'double precision': { edges: [...FLOATS, '5e-324'], plain: (n) => String(n / 7) },
  numeric: { edges: ['NaN', 'Infinity', '1e45', '3e-30', '4e-30', '-0.000000001'], plain: (n) => `${n}.50` },
  'numeric(9,3)': { edges: ['NaN', '-999999.999', '0'], plain: (n) => `${n}.125` },
  'numeric(24,3)': { edges: ['NaN', '999999999999999999999.999'], plain: (n) => `-${n}.125` },
  'numeric(60,10)': { edges: ['NaN', '1e45'], plain: (n) => `${n}.5` },
  price: { edges: ['-0.01'], plain: (n) => `${n}.99` },
  money: { edges: ['-0.07', '7654321.09'], plain: String },
  text: { ...words, large: (filler) => `E'\\t\\\\' || ${filler}` },
  'character varying(20)': words,
  'character varying(40)': words,
  'character(16)': words,
  bytea: { edges: ['', '\\x00ff5c0a'], plain: (n) => `bytes ${n}`, large: (filler) => filler },
  uuid: {
    edges: ['ffffffff-ffff-ffff-ffff-ffffffffffff'],
    plain: (n) => (n * 4_000_000).toString(16).padStart(8, '0').repeat(4),
  },
  date: { edges: MOMENTS, plain: moment },
  'timestamp without time zone': { edges: [...MOMENTS, '294276-06-01'], plain: moment },
  'timestamp with time zone': { edges: [...MOMENTS, '1850-01-01 00:00+05:41:16'], plain: moment },
  'time without time zone': { edges: ['24:00', '00:00'], plain: (n) => `12:00:00.${n}` },
  interval: { edges: ['-1 year +2 mons -03:00:00.000001'], plain: (n) => `${n} hours` },
  json: document,
  jsonb: document,
  inet: { edges: ['::1', '10.0.0.0/8'], plain: (n) => `10.0.${n >> 8}.${n & 255}` },
  int4range: { edges: ['empty', '(,)'], plain: (n) => `[${n},2000)` },
  mood: { edges: ['so,so', 'NULL'], plain: () => 'sad' },
  pair: { edges: ['(,)', '(1,"a ""b"", c")'], plain: (n) => `(${n},x)` },
};

const TOASTED = ['text', 'jsonb', 'bytea', 'text[]'];

export const KEY_TYPES = [
  'integer',
  'integer',
  'smallint',
  'bigint',
  'text',
  'character varying(20)',
  'character(16)',
  'uuid',
  'numeric',
  'double precision',
  'timestamp with time zone',
  'date',
  'bytea',
  'integer[]',
];

/** Changes of type that keep every value. */
export const WIDER: Record<string, string> = {
  smallint: 'integer',
  integer: 'bigint',
  real: 'double precision',
  'numeric(9,3)': 'numeric(24,3)',
  'numeric(24,3)': 'numeric',
  'character varying(20)': 'character varying(40)',
  'character varying(40)': 'text',
};

export function randomType(random: Random): string {
  if (random.oneIn(4)) return random.pick(TOASTED);
  if (random.oneIn(5)) return random.pick(Object.keys(WIDER));
  return random.pick(Object.keys(SCALARS)) + (random.oneIn(5) ? '[]' : '');
}

/** A constant in SQL. */
export function randomValue(random: Random, type: string, nullable: boolean): string {
  if (nullable && random.oneIn(6)) return `NULL::${type}`;
  if (type.endsWith('[]')) {
    const element = () => randomValue(random, type.slice(0, -2), true);
    if (random.oneIn(8)) return `'{}'::${type}`;
    if (random.oneIn(15)) return `ARRAY[ARRAY[${element()}], ARRAY[${element()}]]::${type}`;
    return `ARRAY[${random.several(3, element).join(', ')}]::${type}`;
  }
  const { edges, plain, large } = SCALARS[type]!;
  if (large && random.oneIn(2)) return `(${large(`filler(${random.below(1000)})`)})::${type}`;
  return `${pg.escapeLiteral(random.oneIn(4) ? random.pick(edges) : plain(random.below(1000)))}::${type}`;
}

/** Hashes do not compress, so this is too long to stay in a row, and yet short enough for an index. */
export const FILLER = `
  CREATE FUNCTION filler(n int) RETURNS text IMMUTABLE LANGUAGE sql
  AS $$ SELECT string_agg(md5(n || ' ' || i), '') FROM generate_series(1, 70) i $$`;

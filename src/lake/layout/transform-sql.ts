import { type FieldType, kindOf } from '../model/fields.js';
import { isBinary } from '../values/duckdb-values.js';
import { parseTransform } from './transforms.js';

const LOW_32 = '4294967295::UBIGINT';
const MICROS_PER_HOUR = 3_600_000_000;

/**
 * SQL that groups and orders rows as a transform does. It need not give the transform's own value, because
 * `transformFunction` computes that from one row of each group.
 */
export function transformSql(transform: string, sql: string, type: FieldType): string {
  const { name, width = 1 } = parseTransform(transform);
  switch (name) {
    case 'identity':
      return sql;
    case 'year':
      return `year(${withoutZone(sql, type)})`;
    case 'month':
      return `(year(${withoutZone(sql, type)}) * 12 + month(${withoutZone(sql, type)}))`;
    case 'day':
      return type === 'date' ? sql : roundDown(micros(sql, type), 24 * MICROS_PER_HOUR);
    case 'hour':
      return roundDown(micros(sql, type), MICROS_PER_HOUR);
    case 'truncate':
      if (type === 'string' || isBinary(type)) return `${sql}[1:${width}]`;
      return roundDown(unscaled(sql, type), width);
    case 'bucket':
      return `((${murmur3(sql, type)} & 2147483647) % ${width})`;
    default:
      return 'NULL::INTEGER';
  }
}

const roundDown = (sql: string, step: number) => `(${sql} - ((${sql} % ${step}) + ${step}) % ${step})`;

function micros(sql: string, type: FieldType): string {
  return kindOf(type).endsWith('_ns')
    ? `(${roundDown(`epoch_ns(${sql})`, 1000)} // 1000)`
    : `epoch_us(${sql})`;
}

function withoutZone(sql: string, type: FieldType): string {
  return type === 'date' ? sql : `make_timestamp(${micros(sql, type)})`;
}

function unscaled(sql: string, type: FieldType): string {
  return kindOf(type) === 'decimal' ? `replace(${sql}::VARCHAR, '.', '')::HUGEINT` : `${sql}::HUGEINT`;
}

function murmur3(sql: string, type: FieldType): string {
  const kind = kindOf(type);
  if (kind === 'int' || kind === 'long') return hashLong(`${sql}::BIGINT`);
  if (kind === 'date') return hashLong(`(${sql} - DATE '1970-01-01')`);
  if (kind.startsWith('time')) return hashLong(micros(sql, type));
  if (kind === 'uuid') return hashBytes(`replace(${sql}::VARCHAR, '-', '')`);
  if (kind !== 'decimal') return hashBytes(`hex(${sql})`);
  const twosComplement = `lpad(hex(${unscaled(sql, type)}), 32, '0')`;
  return hashBytes(`regexp_replace(${twosComplement}, '^(?:(?:00)+([0-7])|(?:FF)+([89A-F]))', '\\1\\2')`);
}

// The 32-bit arithmetic is done in 64 bits, where DuckDB finds no overflow to object to.
const times = (sql: string, factor: number) => `((${sql} * ${factor}::UBIGINT) & ${LOW_32})`;
const rotate = (sql: string, bits: number) =>
  `(((${sql} * 4294967297::UBIGINT) >> ${32 - bits}) & ${LOW_32})`;
const fold = (sql: string, bits: number) => `xor(${sql}, ${sql} >> ${bits})`;
const scramble = (word: string) => times(rotate(times(word, 0xcc9e2d51), 15), 0x1b873593);
const absorb = (hash: string, word: string) =>
  `((${rotate(`xor(${hash}, ${scramble(word)})`, 13)} * 5 + 3864292196::UBIGINT) & ${LOW_32})`;

/** Names a value, so that an expression can use it often and compute it once. */
const naming = (name: string, sql: string, body: string) =>
  `list_transform([${sql}], lambda ${name}: ${body})[1]`;

function finish(hash: string, length: string): string {
  const mixed = fold(times(fold(times(fold('h', 16), 0x85ebca6b), 13), 0xc2b2ae35), 16);
  return naming('h', `xor(${hash}, ${length}::UBIGINT)`, mixed);
}

function hashLong(sql: string): string {
  const [low, high] = [`(${sql} & 4294967295)::UBIGINT`, `((${sql} >> 32) & 4294967295)::UBIGINT`];
  return finish(absorb(absorb('0::UBIGINT', low), high), '8');
}

function hashBytes(hex: string): string {
  const word = (index: string) => {
    const bytes = [7, 5, 3, 1].map((digit) => `substr(x, ${index} * 8 + ${digit}, 2)`);
    return `('0x0' || ${bytes.join(' || ')})::UBIGINT`;
  };
  const words = `list_transform(range(strlen(x) // 8), lambda i: ${word('i')})`;
  const body = `list_reduce(${words}, lambda a, w: ${absorb('a', 'w')}, 0::UBIGINT)`;
  return naming('x', hex, finish(`xor(${body}, ${scramble(word('(strlen(x) // 8)'))})`, '(strlen(x) // 2)'));
}

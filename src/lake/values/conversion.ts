import { builtin, type PgType } from '../../batch/shape.js';
import { kindOf, parseDecimalType } from '../model/fields.js';
import type { ValueType } from '../model/value-type.js';
import type { Conversion, PartConverter } from './conversion-sql.js';
import { duckType } from './duckdb-types.js';
import { arrayToList, jsonToNested } from './nested.js';
import { moneyToDecimal, toDecimal, toFloat, toInteger } from './numbers.js';
import { builtinName, digitsOf } from './postgres-types.js';
import { toDate, toTime, toTimestamp } from './times.js';

const UUID = '(?i)[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}';

/**
 * From Postgres's text of a type to a field's type. `text` is repeated in the result, so it should be a
 * column or a literal. A type's own text takes a plain cast; any other is checked first, since DuckDB's
 * casts round, skip and guess without a word.
 */
export function convert(text: string, source: PgType, target: ValueType): Conversion {
  return convertAt(0, text, source, target);
}

function convertAt(depth: number, text: string, source: PgType, target: ValueType): Conversion {
  const part: PartConverter = (...parts) => convertAt(depth + 1, ...parts);
  const item = `item${depth}`;
  const { value, inexact } =
    typeof target === 'string'
      ? toPrimitive(text, source, target)
      : source.element && target.type === 'list'
        ? arrayToList(text, source, target, item, part)
        : jsonToNested(text, target, item, part);
  return inexact ? { value, inexact: `(${text} IS NOT NULL AND coalesce(${inexact}, true))` } : { value };
}

function toPrimitive(text: string, source: PgType, target: string): Conversion {
  const from = builtinName(source);
  const digits = digitsOf(source);
  const decimal = parseDecimalType(target);
  if (from === 'money' && digits) {
    const amount = moneyToDecimal(text, digits);
    if (decimal?.scale === digits.scale && decimal.precision >= digits.precision) {
      return { value: `CAST(${amount} AS ${duckType(target)})` };
    }
    return toPrimitive(`CAST(${amount} AS VARCHAR)`, builtin('numeric'), target);
  }
  if (decimal) return toDecimal(text, from, digits, decimal);
  switch (kindOf(target)) {
    case 'string':
      return { value: text };
    case 'boolean':
      return from === 'bool'
        ? { value: `(${text} = 't')` }
        : ifMatches(text, '(?i)t|f|true|false|0|1', 'BOOLEAN');
    case 'int':
      return toInteger(text, from, 32);
    case 'long':
      return toInteger(text, from, 64);
    case 'float':
    case 'double':
      return toFloat(text, from, duckType(target));
    case 'date':
      return toDate(text, from);
    case 'time':
      return toTime(text, from);
    case 'timestamp':
    case 'timestamptz':
    case 'timestamp_ns':
      return toTimestamp(text, from, target);
    case 'uuid':
      return from === 'uuid' ? { value: `TRY_CAST(${text} AS UUID)` } : ifMatches(text, UUID, 'UUID');
    case 'binary':
      return { value: toBytes(text, from) };
    case 'fixed': {
      const fits = `octet_length(${toBytes(text, from)}) = ${/\d+/.exec(target)?.[0]}`;
      return { value: `CASE WHEN ${fits} THEN ${toBytes(text, from)} END`, inexact: `NOT ${fits}` };
    }
    default:
      return { value: `CAST(NULL AS ${duckType(target)})`, inexact: 'true' };
  }
}

function ifMatches(text: string, pattern: string, type: string): Conversion {
  const value = `CASE WHEN regexp_full_match(${text}, '${pattern}') THEN TRY_CAST(${text} AS ${type}) END`;
  return { value, inexact: `${value} IS NULL` };
}

function toBytes(text: string, from: string): string {
  // Splitting, unlike substr, makes no copy of what may be a huge value.
  if (from === 'bytea') return `unhex(string_split(${text}, 'x')[2])`;
  return from === 'uuid' ? `unhex(replace(${text}, '-', ''))` : `encode(${text})`;
}

import { TidebergError } from '../../errors.js';
import { type FieldType, kindOf } from '../model/fields.js';
import { encodeValue, type Value } from '../model/value.js';
import { murmur3 } from './murmur3.js';

/** The transforms of `partition_by` and `sort_by`. Their values are those that Iceberg's spec defines. */
export type Transform =
  | { name: 'identity' | 'void' | 'year' | 'month' | 'day' | 'hour'; width?: undefined }
  /** The width of `bucket` is its number of buckets. */
  | { name: 'bucket' | 'truncate'; width: number };

const TIMESTAMPS = ['timestamp', 'timestamptz', 'timestamp_ns', 'timestamptz_ns'];
const DATES = ['date', ...TIMESTAMPS];
const TRUNCATABLE = ['int', 'long', 'decimal', 'string', 'binary'];
const HASHABLE = [...TRUNCATABLE, ...DATES, 'time', 'uuid', 'fixed'];
const SOURCE_KINDS = {
  identity: [...HASHABLE, 'boolean', 'float', 'double'],
  bucket: HASHABLE,
  truncate: TRUNCATABLE,
  year: DATES,
  month: DATES,
  day: DATES,
  hour: TIMESTAMPS,
};

const MICROS_PER_HOUR = 3_600_000_000n;
const MICROS_PER_DAY = 24n * MICROS_PER_HOUR;
const DAYS_PER_400_YEARS = 146_097;

export function parseTransform(text: string): Transform {
  const [, name, width] = /^(\w+)(?:\[([1-9]\d*)\])?$/.exec(text.toLowerCase()) ?? [];
  if (width && (name === 'bucket' || name === 'truncate')) return { name, width: Number(width) };
  const plain = (['identity', 'void', 'year', 'month', 'day', 'hour'] as const).find((each) => each === name);
  if (plain && !width) return { name: plain };
  throw new TidebergError('table', `The table uses the transform ${text}, which Tideberg does not know.`, {
    remedy: 'Set partition_by and sort_by to replace it.',
  });
}

export function canTransform(transform: string, source: FieldType): boolean {
  const { name } = parseTransform(transform);
  return name === 'void' || SOURCE_KINDS[name].includes(kindOf(source));
}

export function resultType(transform: string, sourceType: string): string {
  const { name } = parseTransform(transform);
  if (name === 'identity' || name === 'truncate' || name === 'void') return sourceType;
  return name === 'day' ? 'date' : 'int';
}

export function transformFunction(transform: string, sourceType: string): (value: Value) => Value {
  const apply = nonNullFunction(parseTransform(transform), sourceType);
  return (value) => (value === null ? null : apply(value));
}

function nonNullFunction(transform: Transform, type: string): (value: NonNullable<Value>) => Value {
  const micros = (value: Value) => floorDivide(value as bigint, type.endsWith('_ns') ? 1000n : 1n);
  const days = (value: Value) => Number(type === 'date' ? value : floorDivide(micros(value), MICROS_PER_DAY));
  switch (transform.name) {
    case 'identity':
      return (value) => value;
    case 'void':
      return () => null;
    case 'year':
      return (value) => Math.floor(monthsSinceEpoch(days(value)) / 12);
    case 'month':
      return (value) => monthsSinceEpoch(days(value));
    case 'day':
      return days;
    case 'hour':
      return (value) => Number(BigInt.asIntN(32, floorDivide(micros(value), MICROS_PER_HOUR)));
    case 'truncate':
      return (value) => truncate(value, transform.width, type);
    case 'bucket': {
      // An int hashes as a long, so that widening a column moves no row.
      const hashedAs = type === 'int' || type === 'date' ? 'long' : type;
      const bytesOf = (value: NonNullable<Value>) =>
        encodeValue(hashedAs, type.endsWith('_ns') ? micros(value) : value);
      return (value) => (murmur3(bytesOf(value)) & 0x7fffffff) % transform.width;
    }
  }
}

function floorDivide(value: bigint, divisor: bigint): bigint {
  return value / divisor - (value % divisor < 0n ? 1n : 0n);
}

/** The calendar repeats every 400 years, which brings any date within the range of `Date`. */
function monthsSinceEpoch(days: number): number {
  const cycles = Math.floor(days / DAYS_PER_400_YEARS);
  const date = new Date((days - cycles * DAYS_PER_400_YEARS) * 86_400_000);
  return (cycles * 400 + date.getUTCFullYear() - 1970) * 12 + date.getUTCMonth();
}

function truncate(value: NonNullable<Value>, width: number, type: string): Value {
  if (typeof value === 'string') return leadingCodePoints(value, width);
  if (value instanceof Uint8Array) return value.subarray(0, width);
  const floored = floorDivide(BigInt(value), BigInt(width)) * BigInt(width);
  // The least integers wrap around, as they do in Java.
  if (type === 'int') return Number(BigInt.asIntN(32, floored));
  return type === 'long' ? BigInt.asIntN(64, floored) : floored;
}

export function leadingCodePoints(text: string, count: number): string {
  let end = 0;
  for (let taken = 0; taken < count && end < text.length; taken++)
    end += text.codePointAt(end)! > 0xffff ? 2 : 1;
  return text.slice(0, end);
}

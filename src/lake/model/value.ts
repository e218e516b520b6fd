import { kindOf } from './fields.js';

/**
 * A number for `int`, `date`, `float` and `double`. A bigint for `long`, times, timestamps and the unscaled
 * value of a decimal. A string for `string` and `uuid`, and bytes for `binary` and `fixed`.
 */
export type Value = null | boolean | number | bigint | string | Uint8Array;

const LONG_KINDS = new Set(['long', 'time', 'timestamp', 'timestamptz', 'timestamp_ns', 'timestamptz_ns']);

export function isStoredAsLong(type: string): boolean {
  return LONG_KINDS.has(type);
}

function fixedWidth(bytes: number, write: (buffer: Buffer) => void): Buffer {
  const buffer = Buffer.allocUnsafe(bytes);
  write(buffer);
  return buffer;
}

/** Iceberg's binary form of a single value. The bucket transform hashes these bytes. */
export function encodeValue(type: string, value: NonNullable<Value>): Buffer {
  if (isStoredAsLong(type)) return fixedWidth(8, (buffer) => buffer.writeBigInt64LE(BigInt(value as bigint)));
  switch (kindOf(type)) {
    case 'boolean':
      return Buffer.of(value ? 1 : 0);
    case 'int':
    case 'date':
      return fixedWidth(4, (buffer) => buffer.writeInt32LE(Number(value)));
    case 'float':
      return fixedWidth(4, (buffer) => buffer.writeFloatLE(value as number));
    case 'double':
      return fixedWidth(8, (buffer) => buffer.writeDoubleLE(value as number));
    case 'decimal':
      return twosComplement(BigInt(value as bigint));
    case 'uuid':
      return Buffer.from((value as string).replaceAll('-', ''), 'hex');
    default:
      return typeof value === 'string' ? Buffer.from(value) : Buffer.from(value as Uint8Array);
  }
}

/** A column may have been widened since the value was written, so the length of the bytes decides how they are read. */
export function decodeValue(type: string, bytes: Uint8Array): NonNullable<Value> {
  const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  if (isStoredAsLong(type))
    return buffer.length === 4 ? BigInt(buffer.readInt32LE()) : buffer.readBigInt64LE();
  switch (kindOf(type)) {
    case 'boolean':
      return buffer[0] !== 0;
    case 'int':
    case 'date':
      return buffer.readInt32LE();
    case 'float':
    case 'double':
      return buffer.length === 4 ? buffer.readFloatLE() : buffer.readDoubleLE();
    case 'decimal':
      return BigInt.asIntN(buffer.length * 8, BigInt(`0x0${buffer.toString('hex')}`));
    case 'uuid':
      return buffer.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
    case 'string':
      return buffer.toString();
    default:
      return buffer;
  }
}

/** Big-endian, in as few bytes as hold the value unless a length is given. */
export function twosComplement(value: bigint, length?: number): Buffer {
  let bytes = length ?? 1;
  while (BigInt.asIntN(bytes * 8, value) !== value) bytes++;
  const hex = BigInt.asUintN(bytes * 8, value).toString(16);
  return Buffer.from(hex.padStart(bytes * 2, '0'), 'hex');
}

/** Strings sort by their UTF-8 bytes, and -0 sorts before 0. Neither value may be NaN. */
export function compareValues(type: string, left: NonNullable<Value>, right: NonNullable<Value>): number {
  if (typeof left === 'string' || left instanceof Uint8Array) {
    return Buffer.compare(encodeValue(type, left), encodeValue(type, right));
  }
  if (left === 0 && right === 0) return Number(Object.is(right, -0)) - Number(Object.is(left, -0));
  return left < right ? -1 : left > right ? 1 : 0;
}

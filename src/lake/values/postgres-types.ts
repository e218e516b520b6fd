import type { PgType } from '../../batch/shape.js';

export interface Digits {
  precision: number;
  scale: number;
}

const INTEGER_DIGITS: Record<string, number> = { int2: 5, int4: 10, oid: 10, int8: 19 };
const MONEY_DIGITS = 19;
const TYPMOD_HEADER = 4;

/** The name by which a type's text can be trusted. A user's own `int4` is just text. */
export const builtinName = (type: PgType): string => (type.builtin ? type.name : 'text');

/** An array column's modifier applies to its elements. */
export function elementOf({ element, modifier }: PgType): PgType | undefined {
  return element && element.modifier < 0 ? { ...element, modifier } : element;
}

/** The narrowest decimal that holds every finite value of a type, if there is one. */
export function digitsOf(type: PgType): Digits | undefined {
  const name = builtinName(type);
  const integer = INTEGER_DIGITS[name];
  if (integer) return { precision: integer, scale: 0 };
  if (name === 'money') return { precision: MONEY_DIGITS, scale: type.modifier < 0 ? 2 : type.modifier };
  if (name !== 'numeric' || type.modifier < TYPMOD_HEADER) return undefined;
  const packed = type.modifier - TYPMOD_HEADER;
  const precision = packed >> 16;
  // Eleven signed bits: the scale may be negative, or exceed the precision.
  const scale = ((packed & 0x7ff) ^ 0x400) - 0x400;
  return scale < 0
    ? { precision: precision - scale, scale: 0 }
    : { precision: Math.max(precision, scale), scale };
}

import type { PgType } from '../../batch/shape.js';
import type { ValueType } from '../model/value-type.js';

/** Two SQL expressions, neither of which can fail on any text. */
export interface Conversion {
  /** The value, or the nearest that the type holds, or NULL if there is none. */
  value: string;
  /** True where `value` lost something, so that the text must be rescued. Absent if that cannot happen. */
  inexact?: string;
}

/** Converts a part of a nested value. */
export type PartConverter = (text: string, source: PgType, target: ValueType) => Conversion;

import { type FieldType, kindOf, parseDecimalType } from '../model/fields.js';
import type { Value } from '../model/value.js';

const DATE = /^(\d+)-(\d\d)-(\d\d)( \(BC\))?(?: (\d\d:\d\d:\d\d(?:\.\d+)?)(?:\+00)?)?$/;
const DAYS_IN_400_YEARS = 146_097;
const SPECIAL_FLOATS: Record<string, number> = { inf: Infinity, '-inf': -Infinity };

/** SQL for a value's text in the form that DuckDB's file statistics have. */
export function valueText(sql: string, type: FieldType): string {
  return isBinary(type) ? `hex(${sql})` : `CAST(${sql} AS VARCHAR)`;
}

export function isBinary(type: FieldType): boolean {
  return type === 'binary' || kindOf(type) === 'fixed';
}

export function isFloat(type: FieldType): boolean {
  return type === 'float' || type === 'double';
}

/** Reads that text. Gives `undefined` for a type that has no order. */
export function parseValueText(text: string, type: FieldType): Value | undefined {
  switch (kindOf(type)) {
    case 'boolean':
      return text === '1' || text === 'true';
    case 'int':
      return Number(text);
    case 'long':
      return BigInt(text);
    case 'float':
      return Math.fround(SPECIAL_FLOATS[text] ?? Number(text));
    case 'double':
      return SPECIAL_FLOATS[text] ?? Number(text);
    case 'decimal':
      return scaled(text, parseDecimalType(type)?.scale ?? 0);
    case 'string':
    case 'uuid':
      return text;
    case 'binary':
    case 'fixed':
      return Buffer.from(text, 'hex');
    case 'date':
      return parseMoment(text)?.days;
    case 'time':
      return timeOfDay(text, 6);
    case 'timestamp':
    case 'timestamptz':
      return sinceEpoch(text, 6);
    case 'timestamp_ns':
    case 'timestamptz_ns':
      return sinceEpoch(text, 9);
    default:
      return undefined;
  }
}

function scaled(text: string, digits: number): bigint {
  const [whole = '', fraction = ''] = text.split('.');
  return BigInt(whole + fraction.padEnd(digits, '0'));
}

function timeOfDay(text: string, digits: number): bigint {
  const [hours = '0', minutes = '0', seconds = '0'] = text.split(':');
  return (BigInt(hours) * 3600n + BigInt(minutes) * 60n) * 10n ** BigInt(digits) + scaled(seconds, digits);
}

function sinceEpoch(text: string, digits: number): bigint | undefined {
  const moment = parseMoment(text);
  return moment && BigInt(moment.days) * 86_400n * 10n ** BigInt(digits) + timeOfDay(moment.time, digits);
}

function parseMoment(text: string): { days: number; time: string } | undefined {
  const match = DATE.exec(text);
  if (!match) return undefined;
  const year = match[4] ? 1 - Number(match[1]) : Number(match[1]);
  // `Date` spans too few years, but the calendar repeats.
  const cycles = Math.floor((year - 2000) / 400);
  const days = Date.UTC(year - cycles * 400, Number(match[2]) - 1, Number(match[3])) / 86_400_000;
  return { days: days + cycles * DAYS_IN_400_YEARS, time: match[5] ?? '00:00:00' };
}

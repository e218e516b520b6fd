// Debezium's `time.precision.mode = adaptive` and `interval.handling.mode = string`.
// Each function gives SQL for JSON text, which is NULL if the text is not of that type.

import type { PgType } from '../../../batch/shape.js';
import { toDate, toTimestamp } from '../../values/times.js';

const CLOCK = String.raw`\d\d:\d\d:\d\d(\.\d+)?`;
const ZONED = String.raw`\d{4,6}-\d\d-\d\d ${CLOCK}\+00( BC)?`;
const INTERVAL = String.raw`([+-]?\d+ (year|mon|day)s? ?)*([+-]?\d+:\d\d:\d\d(\.\d+)?)?`;

/** What the connector makes of `infinity` and `-infinity`. */
const INFINITIES = {
  days: ['2146033979', '-2147472691'],
  millis: ['9223372036825200000', '-9223372036832400000'],
  micros: ['9223372036854775807', '-9223372036854775808'],
};

const fractionDigits = ({ modifier }: PgType) => (modifier < 0 ? 6 : modifier);
const unitOf = (type: PgType) => (fractionDigits(type) <= 3 ? 'millis' : 'micros');
const inUnit = (micros: string, type: PgType) => (unitOf(type) === 'millis' ? `${micros} // 1000` : micros);

function count(text: string, [highest, lowest]: string[], finite: string): string {
  return `CASE ${text} WHEN 'infinity' THEN '${highest}' WHEN '-infinity' THEN '${lowest}'
    ELSE CAST(${finite} AS VARCHAR) END`;
}

export function dateJson(text: string): string {
  return count(text, INFINITIES.days, `${toDate(text, 'date').value} - DATE '1970-01-01'`);
}

export function timeJson(text: string, type: PgType): string {
  return `CAST(${inUnit(`epoch_us(TRY_CAST(${text} AS TIME))`, type)} AS VARCHAR)`;
}

export function timestampJson(text: string, type: PgType): string {
  const { value, inexact } = toTimestamp(text, 'timestamp', 'timestamp');
  const finite = `CASE WHEN NOT (${inexact}) THEN ${inUnit(`epoch_us(${value})`, type)} END`;
  return count(text, INFINITIES[unitOf(type)], finite);
}

export function zonedTimeJson(text: string): string {
  const moment = `make_timestamp(epoch_us(TRY_CAST('2000-01-01 ' || ${text} AS TIMESTAMPTZ)))`;
  return `'"' || CAST(CAST(${moment} AS TIME) AS VARCHAR) || 'Z"'`;
}

/** ISO 8601, which has a year 0 and signs the years outside 0 to 9999. Sessions run in UTC. */
export function zonedTimestampJson(text: string, type: PgType): string {
  const dash = `instr(${text}, '-')`;
  const written = `${text}[1 : ${dash} - 1]`;
  const year = `CASE WHEN ends_with(${text}, 'C')
    THEN replace(printf('-%04d', CAST(${written} AS INTEGER) - 1), '-0000', '0000')
    WHEN ${dash} > 5 THEN '+' || ${written} ELSE ${written} END`;
  const digits = fractionDigits(type);
  const fraction = `'.' || rpad(split_part(split_part(${text}, '+', 1), '.', 2), ${digits}, '0')`;
  const rest = `replace(substr(${text}, ${dash}, 15), ' ', 'T')${digits > 0 ? ` || ${fraction}` : ''}`;
  return `CASE WHEN regexp_full_match(${text}, '${ZONED}') THEN '"' || ${year} || ${rest} || 'Z"' END`;
}

/** From `-1 years +3 days -04:05:06.7` to `P-1Y0M3DT-4H-5M-6.7S`. */
export function intervalJson(text: string): string {
  const number = (pattern: string) =>
    String.raw`coalesce(nullif(regexp_replace(regexp_extract(${text}, '${pattern}', 1), '^0(\d)', '\1'), ''), '0')`;
  const ofDate = (unit: string) => number(String.raw`(-?\d+) ${unit}`);
  const sign = String.raw`CASE WHEN regexp_matches(${text}, '-\d+:') THEN '-' ELSE '' END`;
  const ofClock = (pattern: string) => `coalesce(${sign} || nullif(${number(pattern)}, '0'), '0')`;
  return String.raw`CASE WHEN regexp_full_match(${text}, '${INTERVAL}') AND ${text} <> ''
    THEN concat('"P', ${ofDate('year')}, 'Y', ${ofDate('mon')}, 'M', ${ofDate('day')}, 'DT',
      ${ofClock(String.raw`(\d+):`)}, 'H', ${ofClock(String.raw`:(\d+):`)}, 'M', ${ofClock(String.raw`:([\d.]+)$`)}, 'S"') END`;
}

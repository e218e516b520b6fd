import type { Conversion } from './conversion-sql.js';

const CLOCK = '[0-9]{2}:[0-9]{2}(:[0-9]{2}(\\.[0-9]+)?)?';
const OFFSET = '(Z|[+-][0-9]{2}(:?[0-9]{2}){0,2})';
const MOMENT = `[0-9]{4,7}-[0-9]{2}-[0-9]{2}([ T]${CLOCK}${OFFSET}?)?( BC)?`;

/** The last microsecond that fits in 64 bits and that DuckDB does not take for infinity. */
const LAST_MOMENT = "TIMESTAMP '294247-01-10 04:00:54.775806'";

/**
 * Infinity has no nearest value. These stand in for it: they compare as it does with any date in real use,
 * and unlike the limits of the types, Python and the warehouses can show them.
 */
const infinities = (text: string) =>
  `WHEN ${text} = 'infinity' THEN TIMESTAMP '9999-12-31 23:59:59.999999'
   WHEN ${text} = '-infinity' THEN TIMESTAMP '0001-01-01 00:00:00'`;

const isInfinite = (text: string) => `ends_with(${text}, 'y')`;
const belowMicroseconds = (text: string) => `regexp_matches(${text}, '\\.[0-9]{6}0*[1-9]')`;

/** DuckDB wants the era right after the date, and ignores it at the end. */
const withEra = (text: string) => `regexp_replace(${text}, '^([0-9-]+)(.*) BC$', '\\1 (BC)\\2')`;

export function toDate(text: string, from: string): Conversion {
  const standIn = `CAST(CASE ${infinities(text)} END AS DATE)`;
  if (from === 'date') {
    return {
      value: `CASE WHEN strlen(${text}) = 10 THEN TRY_CAST(${text} AS DATE)
        WHEN ${isInfinite(text)} THEN ${standIn} ELSE TRY_CAST(${withEra(text)} AS DATE) END`,
      inexact: isInfinite(text),
    };
  }
  const moment = parseMoment(text);
  return {
    value: `coalesce(CAST(${moment} AS DATE), ${standIn})`,
    inexact: `epoch_us(${moment}) % 86400000000 <> 0 OR ${belowMicroseconds(text)}`,
  };
}

export function toTimestamp(text: string, from: string, target: string): Conversion {
  const { value, inexact } =
    from === 'timestamp' || from === 'timestamptz' ? ownMoment(text) : anyMoment(text);
  // The cast goes through the number of microseconds, which is several times faster than through the session's time
  // zone.
  if (target === 'timestamptz') return { value: `make_timestamptz(epoch_us(${value}))`, inexact };
  if (target === 'timestamp') return { value, inexact };
  const nanos = `try(CAST(${value} AS TIMESTAMP_NS))`;
  return { value: nanos, inexact: `${inexact} OR ${nanos} IS NULL` };
}

export function toTime(text: string, from: string): Conversion {
  const clock = from === 'time' ? text : `regexp_extract(${text}, '^(${CLOCK})${OFFSET}?$', 1)`;
  const parsed = `TRY_CAST(${clock} AS TIME)`;
  const endOfDay = `starts_with(${text}, '24:')`;
  const lost = `${parsed} IS NULL OR ${belowMicroseconds(text)} OR regexp_matches(${text}, '[+-].*[1-9]')`;
  return {
    value: `CASE WHEN ${parsed} = TIME '24:00:00' THEN TIME '23:59:59.999999' ELSE ${parsed} END`,
    inexact: from === 'time' ? endOfDay : `${endOfDay} OR ${lost}`,
  };
}

/** Sessions run in UTC, so the offset is always +00. */
function ownMoment(text: string): Required<Conversion> {
  const ordinary = `instr(${text}, '-') = 5 AND NOT ends_with(${text}, 'C')`;
  const rare = `TRY_CAST(${withEra(text)} AS TIMESTAMP)`;
  return {
    value: `CASE WHEN ${ordinary} THEN TRY_CAST(${text} AS TIMESTAMP) ${infinities(text)}
      WHEN ${text} IS NOT NULL THEN coalesce(${rare}, ${LAST_MOMENT}) END`,
    inexact: `CASE WHEN instr(${text}, '-') = 5 THEN false ELSE ${isInfinite(text)} OR ${rare} IS NULL END`,
  };
}

function anyMoment(text: string): Required<Conversion> {
  const moment = parseMoment(text);
  return {
    value: `CASE ${infinities(text)} ELSE ${moment} END`,
    inexact: `${moment} IS NULL OR ${belowMicroseconds(text)}`,
  };
}

/** ISO 8601 or Postgres's ISO style, as a TIMESTAMP in UTC. */
function parseMoment(text: string): string {
  const withSeconds = `regexp_replace(${withEra(text)}, '([ T][0-9]{2}:[0-9]{2})([Z+-])', '\\1:00\\2')`;
  return `CASE WHEN regexp_full_match(${text}, '${MOMENT}')
    THEN try(make_timestamp(epoch_us(CAST(${withSeconds} AS TIMESTAMPTZ)))) END`;
}

import type { Conversion } from './conversion-sql.js';
import type { Digits } from './postgres-types.js';

const NUMBER = '[+-]?([0-9]+\\.?[0-9]*|\\.[0-9]+)([eE][+-]?[0-9]{1,3})?';
const INFINITY = '[+-]?Infinity';

/** Up to here DuckDB parses a decimal in 64 bits. Beyond, it is some hundred times slower. */
const FAST_DIGITS = 18;

const FITTING_INTEGERS = { 32: ['int2', 'int4'], 64: ['int2', 'int4', 'int8', 'oid'] };

const matches = (text: string, pattern: string) => `regexp_full_match(${text}, '${pattern}')`;

export function toInteger(text: string, from: string, bits: 32 | 64): Conversion {
  const type = bits === 32 ? 'INTEGER' : 'BIGINT';
  const cast = `TRY_CAST(${text} AS ${type})`;
  if (FITTING_INTEGERS[bits].includes(from)) return { value: cast };
  if (from === 'bool') return { value: `CAST(${text} = 't' AS ${type})` };
  const limit = 2n ** BigInt(bits - 1);
  const parsed = `CASE WHEN ${matches(text, NUMBER)} THEN ${cast} END`;
  return {
    value: clamped(text, parsed, type, String(-limit), String(limit - 1n)),
    inexact: `CASE WHEN ${matches(text, '-?[0-9]+')} THEN ${cast} IS NULL ELSE ${differs(text, parsed)} END`,
  };
}

export function toFloat(text: string, from: string, type: string): Conversion {
  // A `float4` is read as a FLOAT even for a double column, because that is how Postgres and the lake's readers widen
  // it.
  if (from === 'float4') return { value: `CAST(TRY_CAST(${text} AS FLOAT) AS ${type})` };
  const cast = `TRY_CAST(${text} AS ${type})`;
  if (from === 'float8' && type === 'DOUBLE') return { value: cast };
  const special = matches(text, `NaN|${INFINITY}`);
  const largest = type === 'FLOAT' ? '3.4028235e38' : '1.7976931348623157e308';
  const finite = `CASE WHEN ${matches(text, NUMBER)} AND isfinite(${cast}) THEN ${cast} END`;
  return {
    value: `CASE WHEN ${special} THEN ${cast} ELSE ${clamped(text, finite, type, `-${largest}`, largest)} END`,
    inexact: `CASE WHEN ${special} THEN false ELSE ${differs(text, finite)} END`,
  };
}

export function toDecimal(
  text: string,
  from: string,
  source: Digits | undefined,
  target: Digits,
): Conversion {
  const { precision, scale } = target;
  const whole = precision - scale;
  const parsed = parseDecimal(text, target);
  if (source && source.scale <= scale && source.precision - source.scale <= whole) {
    return from === 'numeric' ? { value: parsed, inexact: `${text} = 'NaN'` } : { value: parsed };
  }
  const type = `DECIMAL(${precision}, ${scale})`;
  const largest = `0${'9'.repeat(whole)}.${'9'.repeat(scale)}`;
  const fits = matches(text, `-?0*[0-9]{0,${whole}}(\\.[0-9]{0,${scale}}0*)?`);
  if (from === 'numeric') {
    return { value: clamped(text, parsed, type, `-${largest}`, largest), inexact: `NOT ${fits}` };
  }
  const plain = matches(text, '-?[0-9]+(\\.[0-9]+)?');
  const other = `CASE WHEN ${matches(text, NUMBER)} THEN try(CAST(${text} AS ${type})) END`;
  return {
    value: clamped(text, `CASE WHEN ${plain} THEN ${parsed} ELSE ${other} END`, type, `-${largest}`, largest),
    inexact: `CASE WHEN ${plain} THEN NOT ${fits} ELSE ${differs(text, other)} END`,
  };
}

/** In the C locale every amount shows two fraction digits, however many the application's locale has. */
export function moneyToDecimal(text: string, { precision, scale }: Digits): string {
  const minorUnits = `TRY_CAST(translate(${text}, '$,.', '') AS BIGINT)`;
  const unit = scale === 0 ? '1' : `0.${'1'.padStart(scale, '0')}`;
  return `CAST(${minorUnits} * ${unit} AS DECIMAL(${precision}, ${scale}))`;
}

/** Rounds a number in plain notation. NULL if it is too large or not finite. */
function parseDecimal(text: string, { precision, scale }: Digits): string {
  const type = `DECIMAL(${precision}, ${scale})`;
  const direct = `TRY_CAST(${text} AS ${type})`;
  if (precision <= FAST_DIGITS) return direct;
  const narrow = (digits: string) =>
    `CAST(TRY_CAST(${digits} AS DECIMAL(${FAST_DIGITS}, ${Math.min(scale, FAST_DIGITS)})) AS ${type})`;
  const wholeLength = `coalesce(nullif(instr(${text}, '.'), 0) - 1, strlen(${text}))`;
  const wholePart = `TRY_CAST(TRY_CAST(split_part(${text}, '.', 1) AS HUGEINT) AS ${type})`;
  const fraction = narrow(
    `CASE WHEN starts_with(${text}, '-') THEN '-0.' ELSE '0.' END || split_part(${text}, '.', 2) || '0'`,
  );
  // Each bound leaves a digit spare, for rounding up.
  const splits = [`${wholeLength} < ${precision - scale}`];
  if (scale >= FAST_DIGITS) splits.push(`strlen(${text}) - ${wholeLength} <= ${FAST_DIGITS + 1}`);
  return `CASE WHEN ${wholeLength} < ${FAST_DIGITS - scale} THEN ${narrow(text)}
    WHEN ${splits.join(' AND ')} THEN CAST(${wholePart} + ${fraction} AS ${type}) ELSE ${direct} END`;
}

/** A number that did not parse is out of range, and the type's limit is the nearest. */
function clamped(text: string, parsed: string, type: string, lowest: string, highest: string): string {
  const limit = `CASE WHEN starts_with(${text}, '-') THEN '${lowest}'::${type} ELSE '${highest}'::${type} END`;
  return `coalesce(${parsed}, CASE WHEN ${matches(text, `${NUMBER}|${INFINITY}`)} THEN ${limit} END)`;
}

/** A number and its rounding are equal if their significant digits are. NULL if it did not parse. */
function differs(text: string, parsed: string): string {
  const significant = (number: string) => `trim(regexp_replace(${number}, '[eE].*|[^0-9]', '', 'g'), '0')`;
  return `${significant(text)} <> ${significant(`CAST(${parsed} AS VARCHAR)`)}`;
}

import type { PgType } from '../../batch/shape.js';
import type { ComparedColumn } from '../../verify/lake-reader.js';
import { type FieldType, kindOf } from '../model/fields.js';
import { convert } from '../values/conversion.js';
import { builtinName } from '../values/postgres-types.js';

type Render = (value: string) => string;

const asText: Render = (value) => `CAST(${value} AS VARCHAR)`;

/** DuckDB puts the era after the date, and Postgres at the very end. */
const withEra = (text: string) =>
  `CASE WHEN contains(${text}, '(') THEN replace(${text}, ' (BC)', '') || ' BC' ELSE ${text} END`;

const withoutTrailingZeros = (text: string) =>
  `CASE WHEN contains(${text}, '.') THEN rtrim(rtrim(${text}, '0'), '.') ELSE ${text} END`;

/** By Postgres type and field type: the lake's value as Postgres would print it. */
const RENDERINGS: Record<string, Render> = {
  'bool boolean': (value) => `CASE ${value} WHEN true THEN 't' WHEN false THEN 'f' END`,
  'int2 int': asText,
  'int4 int': asText,
  'int8 long': asText,
  'oid long': asText,
  'uuid uuid': asText,
  'numeric decimal': (value) => `regexp_replace(${asText(value)}, '^(-?)\\.', '\\10.')`,
  'bytea binary': (value) => `'\\x' || lower(hex(${value}))`,
  'date date': (value) => withEra(asText(value)),
  'timestamp timestamp': (value) => withEra(asText(value)),
  'timestamptz timestamptz': (value) => withEra(`${asText(`make_timestamp(epoch_us(${value}))`)} || '+00'`),
};

/**
 * How a column is compared with Postgres. Where it can, this prints the lake's value and leaves Postgres's text
 * alone, so that a fault in our own conversions shows. Floats, money, lists and overridden types are converted.
 */
export function comparableText(
  source: PgType,
  target: FieldType,
  value: string,
  rescued: string | undefined,
): Omit<ComparedColumn, 'id'> {
  const from = builtinName(source);
  if (target === 'string' && from !== 'money') {
    return { stored: value, expected: (text) => text, isPostgresText: true };
  }
  const render = RENDERINGS[`${from} ${kindOf(target)}`];
  let stored = (render ?? asText)(value);
  if (rescued && convert(rescued, source, target).inexact) {
    // The column beside a rescued text must hold the nearest value.
    const nearest = convert('saved', source, target).value;
    const checked = `if(${nearest} IS NOT DISTINCT FROM ${value}, saved, concat(saved, chr(0), ${stored}))`;
    stored = `CASE WHEN ${rescued} IS NULL THEN ${stored} ELSE list_transform([${rescued}], lambda saved: ${checked})[1] END`;
  }
  if (render) {
    const plain = from === 'numeric' ? withoutTrailingZeros : (text: string) => text;
    return { stored: plain(stored), expected: plain, isPostgresText: true };
  }
  const expected = (text: string) => {
    const { value: converted, inexact = 'false' } = convert(text, source, target);
    return `CASE WHEN ${inexact} THEN ${text} ELSE ${asText(converted)} END`;
  };
  return { stored, expected, isPostgresText: false };
}

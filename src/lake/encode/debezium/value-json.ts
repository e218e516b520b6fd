import { builtin, type PgType } from '../../../batch/shape.js';
import { convert } from '../../values/conversion.js';
import { moneyToDecimal } from '../../values/numbers.js';
import { builtinName, digitsOf, elementOf } from '../../values/postgres-types.js';
import {
  dateJson,
  intervalJson,
  timeJson,
  timestampJson,
  zonedTimeJson,
  zonedTimestampJson,
} from './temporal-json.js';

/** SQL for JSON text. It never fails, and is NULL where Debezium has no spelling for the text. */
type JsonEncoder = (text: string, type: PgType) => string;

const TEXT = builtin('text');
const INTEGER = String.raw`-?(0|[1-9]\d*)`;
const NUMBER = String.raw`${INTEGER}(\.\d+)?(e[+-]\d+)?`;
const QUOTED = String.raw`"(?:[^"\\]|\\.)*"`;
const HSTORE_PAIR = `(${QUOTED})=>(${QUOTED}|NULL)`;

const stringJson = (text: string) => `CAST(to_json(${text}) AS VARCHAR)`;
const base64Json = (bytes: string) => `'"' || to_base64(${bytes}) || '"'`;
const matching = (text: string, pattern: string, json: string) =>
  `CASE WHEN regexp_full_match(${text}, '${pattern}') THEN ${json} END`;
const joined = (list: string, item: string, json: string) =>
  `coalesce(array_to_string(list_transform(${list}, lambda ${item}: ${json}), ','), '')`;

const integerJson: JsonEncoder = (text) => matching(text, INTEGER, text);

const floatJson = (text: string) =>
  `coalesce(${matching(text, INTEGER, `${text} || '.0'`)}, ${matching(text, NUMBER, text)})`;

/** `bits` is text of whole bytes. */
const littleEndian = (bits: string) =>
  `coalesce(array_to_string(list_reverse(regexp_extract_all(${bits}, '.{8}')), ''), '')`;

const bitsJson: JsonEncoder = (text, { modifier }) => {
  if (modifier === 1) return `CASE ${text} WHEN '1' THEN 'true' WHEN '0' THEN 'false' END`;
  const significant = `ltrim(${text}, '0')`;
  const padded = `repeat('0', 7 - (strlen(${significant}) + 7) % 8) || ${significant}`;
  return matching(text, '[01]*', base64Json(`unbin(${littleEndian(padded)})`));
};

const pointJson: JsonEncoder = (text) => {
  const [x, y] = [1, 2].map((part) => `split_part(${text}[2:-2], ',', ${part})`) as [string, string];
  const bytes = (number: string) =>
    `unbin(${littleEndian(`CAST(CAST(CAST(${number} AS DOUBLE) AS BIT) AS VARCHAR)`)})`;
  const wkb = base64Json(`unhex('0101000000') || ${bytes(x)} || ${bytes(y)}`);
  const json = `'{"x":' || ${floatJson(x)} || ',"y":' || ${floatJson(y)} || ',"wkb":' || ${wkb} || ',"srid":null}'`;
  return matching(text, String.raw`\(${NUMBER},${NUMBER}\)`, json);
};

const hstoreJson: JsonEncoder = (text) => {
  const side = (group: number) => {
    const quoted = `nullif(regexp_extract(pair, '(?s)${HSTORE_PAIR}', ${group}), 'NULL')`;
    return stringJson(String.raw`regexp_replace(${quoted}[2:-2], '(?s)\\(.)', '\1', 'g')`);
  };
  const pairs = `regexp_extract_all(${text}, '(?s)${HSTORE_PAIR}')`;
  const members = joined(pairs, 'pair', `${side(1)} || ':' || coalesce(${side(2)}, 'null')`);
  return matching(text, `(?s)(${HSTORE_PAIR}(, )?)*`, stringJson(`'{' || ${members} || '}'`));
};

const arrayJson: JsonEncoder = (text, type) => {
  const { value, inexact } = convert(text, { ...type, element: TEXT }, { type: 'list', element: 'string' });
  const elements = joined(value, 'element', `coalesce(${valueJson('element', elementOf(type)!)}, 'null')`);
  return `CASE WHEN ${text} LIKE '{%}' AND NOT ${inexact} THEN '[' || ${elements} || ']' END`;
};

const ENCODERS: Record<string, JsonEncoder> = {
  bool: (text) => `CASE ${text} WHEN 't' THEN 'true' WHEN 'f' THEN 'false' END`,
  int2: integerJson,
  int4: integerJson,
  int8: integerJson,
  oid: integerJson,
  float4: floatJson,
  float8: floatJson,
  numeric: (text) => `CASE ${text} WHEN 'NaN' THEN '"NAN"' WHEN 'Infinity' THEN '"POSITIVE_INFINITY"'
    WHEN '-Infinity' THEN '"NEGATIVE_INFINITY"' END`,
  money: (text, type) =>
    `CASE WHEN contains(${text}, '$') THEN '"' || ${moneyToDecimal(text, digitsOf(type)!)} || '"' END`,
  bytea: (text) =>
    String.raw`CASE WHEN starts_with(${text}, '\x') THEN ${base64Json(`try(unhex(substr(${text}, 3)))`)} END`,
  bit: bitsJson,
  varbit: bitsJson,
  point: pointJson,
  date: dateJson,
  time: timeJson,
  timetz: zonedTimeJson,
  timestamp: timestampJson,
  timestamptz: zonedTimestampJson,
  interval: intervalJson,
};

/** The name by which Debezium's spelling of a type goes. */
export const spelledAs = (type: PgType): string => (type.name === 'hstore' ? type.name : builtinName(type));

/**
 * SQL for a value as Debezium's JSON, from Postgres's text. NULL for NULL. What has no spelling there stays
 * Postgres's text, in a string.
 */
export function valueJson(text: string, type: PgType): string {
  const name = spelledAs(type);
  const encoder = type.element ? arrayJson : name === 'hstore' ? hstoreJson : ENCODERS[name];
  return encoder ? `coalesce(${encoder(text, type)}, ${stringJson(text)})` : stringJson(text);
}

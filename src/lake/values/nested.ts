import { identifier, literal } from '../../batch/duckdb-sql.js';
import { builtin, type PgType } from '../../batch/shape.js';
import type { ListValueType, MapValueType, StructValueType, ValueType } from '../model/value-type.js';
import type { Conversion, PartConverter } from './conversion-sql.js';
import { duckType } from './duckdb-types.js';
import { elementOf } from './postgres-types.js';

const TEXT = builtin('text');

/**
 * The SQL for a nested value. Unless all conditions in `holds` are true, the target type has no value at all for the
 * text.
 */
interface Parts {
  holds: string[];
  value: string;
  losses: string[];
}

/** An array of several dimensions becomes NULL, never a flat list. One with bounds of its own loses them. */
export function arrayToList(
  text: string,
  source: PgType,
  target: ListValueType,
  item: string,
  convert: PartConverter,
): Conversion {
  const elements = arrayElements(text, source.delimiter ?? ',', item);
  const list = listOf(elements, elementOf(source) ?? TEXT, target, item, convert);
  return assemble(`substr(${text}, instr(${text}, '{') + 1, 1) <> '{'`, {
    ...list,
    losses: [`starts_with(${text}, '[')`, ...list.losses],
  });
}

/** The texts of the elements of a one-dimensional array, as Postgres prints it. */
function arrayElements(text: string, delimiter: string, item: string): string {
  const inner = `${text}[instr(${text}, '{') + 1 : -2]`;
  const separator = `\\x{${delimiter.codePointAt(0)?.toString(16)}}`;
  const tokens = `regexp_extract_all(${inner}, '(?s)"(?:[^"\\\\]|\\\\.)*"|[^${separator}]+')`;
  const unquoted = `regexp_replace(${item}[2:-2], '(?s)\\\\(.)', '\\1', 'g')`;
  return `CASE WHEN ${text} = '{}' THEN []::VARCHAR[]
    WHEN NOT contains(${text}, '"')
      THEN list_transform(string_split(${inner}, ${literal(delimiter)}), lambda ${item}: nullif(${item}, 'NULL'))
    ELSE list_transform(${tokens},
      lambda ${item}: CASE WHEN starts_with(${item}, '"') THEN ${unquoted} ELSE nullif(${item}, 'NULL') END) END`;
}

export function jsonToNested(
  text: string,
  target: Exclude<ValueType, string>,
  item: string,
  convert: PartConverter,
): Conversion {
  const parts =
    target.type === 'list'
      ? listOf(`json_extract_string(${text}, '$[*]')`, TEXT, target, item, convert)
      : target.type === 'struct'
        ? structOf(text, target, convert)
        : mapOf(text, target, item, convert);
  if (duckType(target).includes('DECIMAL')) {
    // DuckDB reads JSON fractions as doubles, which keep 15 digits for certain.
    const fractions = `regexp_extract_all(${text}, '[0-9]+\\.[0-9]*[1-9]')`;
    parts.losses.push(any(fractions, item, `strlen(${item}) > 16`));
  }
  const expected = target.type === 'list' ? 'ARRAY' : 'OBJECT';
  return assemble(`CASE WHEN json_valid(${text}) THEN json_type(${text}) = '${expected}' END`, parts);
}

/** `readable` guards the rest, which may fail on any other text. */
function assemble(readable: string, { holds, value, losses }: Parts): Conversion {
  const held = holds.length > 0 ? `CASE WHEN ${holds.join(' AND ')} THEN ${value} END` : value;
  const lost = [...holds.map((condition) => `NOT ${condition}`), ...losses].join(' OR ') || 'false';
  return {
    value: `CASE WHEN ${readable} THEN ${held} END`,
    inexact: `CASE WHEN ${readable} THEN ${lost} ELSE true END`,
  };
}

function listOf(
  texts: string,
  source: PgType,
  target: ListValueType,
  item: string,
  convert: PartConverter,
): Parts {
  const { value, inexact } = convert(item, source, target.element);
  return {
    holds: target['element-required'] ? [`NOT ${any(texts, item, `(${value}) IS NULL`)}`] : [],
    value: value === item ? texts : `list_transform(${texts}, lambda ${item}: ${value})`,
    losses: inexact ? [any(texts, item, inexact)] : [],
  };
}

function structOf(text: string, target: StructValueType, convert: PartConverter): Parts {
  const fields = target.fields.map((field) => ({
    ...field,
    ...convert(`json_extract_string(${text}, ${jsonPointer(field.name)})`, TEXT, field.type),
  }));
  return {
    holds: fields.filter((field) => field.required).map(({ value }) => `((${value}) IS NOT NULL)`),
    value: `struct_pack(${fields.map(({ name, value }) => `${identifier(name)} := ${value}`).join(', ')})`,
    losses: fields.flatMap(({ inexact }) => inexact ?? []),
  };
}

function mapOf(text: string, target: MapValueType, item: string, convert: PartConverter): Parts {
  const side = (texts: string, element: ValueType, required: boolean | undefined) =>
    listOf(texts, TEXT, { type: 'list', element, 'element-required': required }, item, convert);
  const keys = side(`json_keys(${text})`, target.key, true);
  const values = side(`json_extract_string(${text}, '$.*')`, target.value, target['value-required']);
  return {
    holds: [`(list_unique(${keys.value}) = len(json_keys(${text})))`, ...values.holds],
    value: `map(${keys.value}, ${values.value})`,
    losses: [...keys.losses, ...values.losses],
  };
}

const any = (list: string, item: string, condition: string) =>
  `(len(list_filter(${list}, lambda ${item}: ${condition})) > 0)`;

/** A path to a top-level key in which no character of the key has a meaning. */
export const jsonPointer = (key: string): string =>
  literal(`/${key.replaceAll('~', '~0').replaceAll('/', '~1')}`);

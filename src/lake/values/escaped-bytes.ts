import { STAND_IN_BASE, STAND_IN_RANGE } from '../../batch/stand-ins.js';
import type { ValueType } from '../model/value-type.js';

const hasStandIn = (text: string) => `regexp_matches(${text}, '[${STAND_IN_RANGE}]')`;

/** As inside Postgres's E'…': each stand-in becomes `\x` and its byte, and backslashes are doubled. */
function escaped(text: string): string {
  const runs = `regexp_extract_all(${text}, '[${STAND_IN_RANGE}]|[^${STAND_IN_RANGE}]+')`;
  const run = String.raw`CASE WHEN ${hasStandIn('run')} THEN '\x' || lower(hex(unicode(run) - ${STAND_IN_BASE}))
    ELSE replace(run, '\', '\\') END`;
  return `CASE WHEN ${text} = '' THEN '' ELSE array_to_string(list_transform(${runs}, lambda run: ${run}), '') END`;
}

/**
 * SQL for the JSON that spells out the bytes of a string, or of a list of strings. It is NULL for a value without
 * stand-ins, and absent for other types.
 */
export function escapedBytes(value: string, type: ValueType): string | undefined {
  const json = (condition: string, content: string) =>
    `CASE WHEN ${condition} THEN CAST(to_json(${content}) AS VARCHAR) END`;
  if (type === 'string') return json(hasStandIn(value), escaped(value));
  if (typeof type === 'string' || type.type !== 'list' || type.element !== 'string') return undefined;
  return json(
    hasStandIn(`array_to_string(${value}, '')`),
    `list_transform(${value}, lambda element: ${escaped('element')})`,
  );
}

// DuckDB reads a JSON fraction, or an integer beyond 64 bits, as a double. So before it parses a document that
// has one, every number becomes a string that starts with a NUL, which no string in Postgres's jsonb can hold.

const RISKY_NUMBER = String.raw`(^|[ \[])-?[0-9]+\.[0-9]|[0-9]{19}`;
const UP_TO_NEXT_NUMBER = String.raw`((?:"(?:[^"\\]|\\.)*"|[^"0-9-])*)(-?[0-9][0-9.]*)`;
const GUARD = String.raw`"\u0000`;
const GUARDED_NUMBER = String.raw`"\\u0000([^"]*)"`;
/** An integer, or at most 15 digits and a point. */
const GUARDED_SAFE_NUMBER = String.raw`"\\u0000(-?(?:[0-9]+|[0-9.]{1,16}))"`;

/** From jsonb's text to JSON that DuckDB can take apart without touching a digit. */
export function guardNumbers(jsonb: string): string {
  // The added zero ends the last match, so that no match ever starts inside a string.
  const guarded = String.raw`regexp_replace('[' || ${jsonb} || ', 0]', '${UP_TO_NEXT_NUMBER}', '\1"\\u0000\2"', 'g')`;
  return `CASE WHEN regexp_matches(${jsonb}, '${RISKY_NUMBER}')
    THEN CAST(json_extract(${guarded}, '/0') AS VARCHAR) ELSE ${jsonb} END`;
}

/** The JSON text of a part of a guarded document. NULL for JSON's null. */
export function jsonOf(part: string): string {
  return String.raw`CASE WHEN contains(${part}, '${GUARD}')
    THEN regexp_replace(${part}, '${GUARDED_NUMBER}', '\1', 'g') ELSE nullif(${part}, 'null') END`;
}

/** The same, but a string comes without its quotes and escapes. */
export function textOf(part: string): string {
  return `CASE WHEN starts_with(${part}, '${GUARD}') THEN ${part}[${GUARD.length + 1}:-2]
    WHEN starts_with(${part}, '"') THEN json_extract_string(${part}, '$') ELSE ${jsonOf(part)} END`;
}

/**
 * The same as `textOf`, for a list, struct or map. DuckDB parses those once more, so a fraction that is too long for
 * a double stays a string, from which its element is read with every digit.
 */
export function nestedTextOf(part: string): string {
  const unguarded = String.raw`regexp_replace(${part}, '${GUARDED_SAFE_NUMBER}', '\1', 'g')`;
  return `CASE WHEN ${part}[1] IN ('[', '{') THEN replace(${unguarded}, '${GUARD}', '"') ELSE ${textOf(part)} END`;
}

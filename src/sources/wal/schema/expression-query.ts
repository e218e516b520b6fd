// What the catalog poll learns of a stored generated column. Printing an expression locks its table, so these parts of
// the query search the text of its parse tree instead. Constants are bytes there, so no value can pass for a field.

const fieldValues = (fields: string) => `regexp_matches(d.adbin::text, ':(?:${fields}) (-?\\d+)', 'g')`;

const ifStored = (attribute: string, value: string) => `
  CASE WHEN ${attribute}.attgenerated = 's' THEN (
    SELECT ${value} FROM pg_attrdef d WHERE d.adrelid = ${attribute}.attrelid AND d.adnum = ${attribute}.attnum) END`;

/** For the row `d` of pg_attrdef. It leaves out attnums, which differ between partitions. */
export const EXPRESSION_DIGEST = `
  hashtextextended(regexp_replace(d.adbin::text, ':(location|var(att)?no(syn)?) -?\\d+', '', 'g'), 0)::text`;

/** `ColumnDescription.expression`, for a row of pg_attribute. */
export const expressionOf = (attribute: string): string =>
  ifStored(
    attribute,
    `jsonb_build_object('digest', ${EXPRESSION_DIGEST}, 'inputs', ARRAY(
       SELECT (SELECT attname FROM pg_attribute WHERE attrelid = d.adrelid AND attnum = field[1]::int)
       FROM ${fieldValues('varattno')} field))`,
  );

const CALLED = `
  SELECT oid, proowner, 'function ' || proname AS name FROM pg_proc
  WHERE oid = ANY (ARRAY(SELECT field[1]::oid FROM ${fieldValues('funcid|opfuncid')} field))`;

/** `ColumnDescription.code`. A cast to a domain runs its checks, also inside an array, a range or a composite. */
export function codeBehind(attribute: string, typeParts: (type: string) => string): string {
  const checkedDomains = `
    WITH RECURSIVE reached AS (
      SELECT ${attribute}.atttypid AS oid
      UNION SELECT field[1]::oid FROM ${fieldValues('\\w*type|\\w*typeid')} field
      UNION SELECT unnest(${typeParts('t')}) FROM reached JOIN pg_type t USING (oid))
    SELECT typowner, 'domain ' || typname FROM pg_type
    WHERE oid = ANY (ARRAY(SELECT oid FROM reached))
      AND EXISTS (SELECT FROM pg_constraint WHERE contypid = pg_type.oid AND contype = 'c')`;
  return ifStored(
    attribute,
    `json_build_object(
       'untrusted', (SELECT min(name) FROM (SELECT proowner, name FROM (${CALLED}) f UNION ALL (${checkedDomains})) code
                     WHERE NOT pg_has_role(proowner, current_user, 'USAGE')),
       'forbidden', (SELECT min(name) FROM (${CALLED}) f WHERE NOT has_function_privilege(oid, 'EXECUTE')))`,
  );
}

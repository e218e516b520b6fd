// Tells in milliseconds that a description of the catalogs is still true. An insert or update leaves a row whose
// xmin no earlier snapshot saw, and a delete leaves a row fewer. So while each catalog shows the same xmins, it holds
// the same rows. ANALYZE or a temporary table changes the stamp too, which only costs a needless description.

/** All that describe-query.ts reads, by itself or through a function such as `has_column_privilege`. */
const CATALOGS = [
  'pg_attrdef',
  'pg_attribute',
  'pg_auth_members',
  'pg_class',
  'pg_constraint',
  // Its owner is a member of pg_database_owner.
  'pg_database WHERE datname = current_database()',
  "pg_depend WHERE refclassid = 'pg_extension'::regclass",
  'pg_enum',
  'pg_extension',
  'pg_index',
  'pg_inherits',
  'pg_namespace',
  'pg_proc',
  'pg_publication',
  'pg_publication_rel',
  'pg_range',
  'pg_type',
];

/** Only a superuser may see the xmins of pg_authid, so the roles' content stands in for them. */
const ROLES = 'SELECT (oid, rolname, rolsuper, rolinherit, rolbypassrls)::text FROM pg_roles';

/** An SQL expression. `contents` are queries of one text, for what the description takes from outside the catalogs. */
export function catalogStamp(serverVersion: number, contents: string[]): string {
  const catalogs = serverVersion >= 150000 ? [...CATALOGS, 'pg_publication_namespace'] : CATALOGS;
  const lists = [...catalogs.map((catalog) => `SELECT xmin FROM ${catalog}`), ROLES, ...contents];
  return `ARRAY[${lists.map((rows) => `hash_array_extended(ARRAY(${rows}), 0)`).join(', ')}]::text`;
}

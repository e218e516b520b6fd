// Fills tables of any shape. Row n holds n wherever it can, so that keys are unique and foreign keys find their rows.
import pg from 'pg';
import type { Server } from '../server.js';

export interface UserTable {
  oid: number;
  /** As the relay names it. */
  id: string;
  /** As SQL names it. */
  sql: string;
  hasIdentity: boolean;
  rows: number;
}

interface Column {
  name: string;
  type: string;
  typeName: string;
  category: string;
  required: boolean;
}

export const TABLES = `
  SELECT c.oid, n.nspname || '.' || c.relname AS id, format('%I.%I', n.nspname, c.relname) AS sql,
         c.relreplident = 'f' OR EXISTS (
           SELECT FROM pg_index WHERE indrelid = c.oid AND indimmediate AND (indisprimary OR indisreplident)
         ) AS "hasIdentity"
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relkind = 'r' AND c.relpersistence = 'p' AND n.nspname NOT IN ('tide', 'pg_catalog', 'information_schema')`;

const COLUMNS = `
  SELECT quote_ident(attname) AS name, format_type(atttypid, atttypmod) AS type, typname AS "typeName",
         typcategory AS category,
         attnotnull AND NOT atthasdef
           OR EXISTS (SELECT FROM pg_index WHERE indrelid = attrelid AND indisprimary AND attnum = ANY (indkey)) AS required
  FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
  WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped AND attgenerated = '' ORDER BY attnum`;

function valueOf({ type, typeName, category }: Column): string {
  const labels = `enum_range(NULL::${type})`;
  const byCategory: Record<string, string> = {
    N: 'n',
    B: 'n % 2 = 0',
    D: "'2020-01-01'::timestamptz + n * interval '1 day 1 second'",
    A: "'{}'",
    E: `(${labels})[1 + n % cardinality(${labels})]`,
    I: "'10.0.0.0'::inet + n",
  };
  const value = typeName === 'uuid' ? 'md5(n::text)' : (byCategory[category] ?? 'n::text');
  return `(${value})::${type}`;
}

export async function userTables(db: Server): Promise<UserTable[]> {
  const counted = "query_to_xml('SELECT count(*) FROM ' || sql, false, true, '')";
  return db.query(`SELECT *, (xpath('//count/text()', ${counted}))[1]::text::int AS rows FROM (${TABLES}) t`);
}

/** Runs statements as one transaction, without the application's triggers and foreign keys. */
export const unchecked = (db: Server, sql: string) =>
  db.query(`SET LOCAL session_replication_role = replica; ${sql}`);

/** Returns whether the table took the rows. A check constraint may refuse all that is tried. */
export async function seed(db: Server, table: UserTable, rows: number): Promise<boolean> {
  const all = await db.query<Column>(COLUMNS, [table.oid]);
  const required = all.filter((column) => column.required);
  const oneMore = all.filter((column) => !column.required).map((column) => [...required, column]);
  for (const columns of [all, required, ...oneMore]) {
    const names = columns.map(({ name }) => name).join(', ');
    try {
      await unchecked(
        db,
        `INSERT INTO ${table.sql} (${names}) OVERRIDING SYSTEM VALUE
         SELECT ${columns.map(valueOf).join(', ')} FROM generate_series(1, ${rows}) n ON CONFLICT DO NOTHING;
         SELECT setval(sequence, greatest(nextval(sequence), ${rows}))
         FROM pg_attribute, pg_get_serial_sequence(attrelid::regclass::text, attname) sequence
         WHERE attrelid = ${table.oid} AND attnum > 0 AND NOT attisdropped AND sequence IS NOT NULL`,
      );
      return true;
    } catch (error) {
      if (!(error instanceof pg.DatabaseError)) throw error;
    }
  }
  return false;
}

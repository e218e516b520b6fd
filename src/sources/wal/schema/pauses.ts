// What `tide.relay_pause_table` and `tide.relay_resume_table` have recorded. Pausing takes the table out of our
// publications in the caller's transaction. Only the relay puts it back.

import type { Queryable } from '../../../postgres/database.js';
import { spellTable } from '../table-names.js';

/** A row of `tide.relay_pauses`. It stays after the resume, until the table has been copied. */
export interface Pause {
  id: string;
  pipeline: string;
  /** The table's name and oid when it was paused. */
  schema: string;
  name: string;
  oid: number;
  resumed: boolean;
  /** Whether it is resumed, and the table is not unlogged, so that nothing keeps it from being copied. */
  due: boolean;
}

/** The pauses of the pipeline whose `WalSettings.publication` is in the given query parameter. */
export const pausesQuery = (parameter: string) => `
  SELECT p.id, p.pipeline, p.schema_name AS schema, p.table_name AS name, p.relation::oid::int8 AS oid,
         p.resumed_at IS NOT NULL AS resumed, EXISTS (SELECT FROM tide.relay_due_resumes WHERE id = p.id) AS due
  FROM tide.relay_pauses p JOIN tide.relay_outbox_config c ON c.name = p.pipeline
  WHERE tide.publication_name(c.id) = ${parameter}`;

type Named = Pick<Pause, 'schema' | 'name'>;

export function pausesOf(
  { table, description }: { table: Named; description?: Named & { oid: number } },
  pauses: Pause[],
): Pause[] {
  const names = description ? [table, description] : [table];
  return pauses.filter(
    (pause) =>
      pause.oid === description?.oid ||
      names.some(({ schema, name }) => schema === pause.schema && name === pause.name),
  );
}

export function resumeStatement({ pipeline, schema, name }: Pause): string {
  const literals = [pipeline, spellTable(schema, name)].map((text) => `'${text.replaceAll("'", "''")}'`);
  return `SELECT tide.relay_resume_table(${literals.join(', ')});`;
}

/** The commands also run where schema `tide` is absent, older than pauses, or closed to their role. */
export async function mayReadPauses(database: Queryable): Promise<boolean> {
  const { rowCount } = await database.query(
    `SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
     WHERE n.nspname = 'tide' AND c.relname = 'relay_pauses' AND has_table_privilege(c.oid, 'SELECT')`,
  );
  return rowCount === 1;
}

/**
 * Whether a pause that the last catalog poll did not show is under way or has been committed. Call it in a READ
 * COMMITTED transaction that has just published the table, and roll back if it is so. A later pause waits for
 * that transaction, and then finds the table published.
 */
export async function isOvertakenByPause(
  transaction: Queryable,
  tableOid: number,
  polled: { publication: string; pauses: Pause[] },
): Promise<boolean> {
  const lock = await transaction.query<{ taken: boolean }>(
    "SELECT pg_try_advisory_xact_lock(hashtext('tideberg pause'), $1::oid::integer) AS taken",
    [tableOid],
  );
  if (!lock.rows[0]!.taken) return true;
  const { rows } = await transaction.query<Pause>(pausesQuery('$1'), [polled.publication]);
  return rows.some(({ id }) => !polled.pauses.some((pause) => pause.id === id));
}

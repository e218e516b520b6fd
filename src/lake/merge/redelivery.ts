import type { DataFile } from '../model/files.js';
import type { Binding, TablePlan } from '../schema/table-plan.js';
import { fieldColumn, type FileReading } from '../work/file-work.js';
import { identityOf, scanWithDigests } from './row-digest.js';
import type { TypedRows } from './typed-rows.js';

/**
 * The messages that the stored files lack. One whose `dedup_key` is taken by another message gets the next free
 * number as its last part. `compared` are the columns that tell such messages apart.
 */
export async function undeliveredMessages(
  work: FileReading,
  plan: TablePlan,
  rows: TypedRows,
  stored: DataFile[],
  dedupKey: Binding,
  compared: Binding[],
): Promise<TypedRows> {
  const key = fieldColumn(dedupKey.field.id);
  const witnesses = compared.filter((binding) => binding !== dedupKey);
  const identity = identityOf(plan, witnesses.length > 0 ? witnesses : [dedupKey]);
  const stem = `regexp_replace(${key}, '[0-9]+$', '') AS stem`;
  const incoming = `(SELECT *, ${stem}, ${identity.digest} AS digest FROM ${rows.sql})`;
  const present = await scanWithDigests(work, stored, plan, identity, [dedupKey]);
  await work.duck.run(
    `CREATE OR REPLACE TEMP TABLE delivered AS
     FROM (SELECT ${stem}, digest FROM ${present}) SEMI JOIN (SELECT stem FROM ${incoming}) USING (stem)`,
  );
  const sql = `(
    SELECT * REPLACE (stem || coalesce(holders, 0) AS ${key})
    FROM ${incoming} ANTI JOIN delivered USING (stem, digest)
    LEFT JOIN (SELECT stem, count(*) AS holders FROM delivered GROUP BY stem) USING (stem))`;
  return { ...rows, sql };
}

import type { DataFile } from '../model/files.js';
import type { TablePlan } from '../schema/table-plan.js';
import type { FileReading } from '../work/file-work.js';
import { type Identity, scanWithDigests } from './row-digest.js';
import type { TypedRows } from './typed-rows.js';

/**
 * The rows, which have a `digest`, that the stored files lack. Equal rows are counted, unless the identity is
 * `unique`. A row that another engine has deleted counts as present: it was delivered, and is not wanted.
 */
export async function missingRows(
  work: FileReading,
  plan: TablePlan,
  rows: TypedRows,
  stored: DataFile[],
  identity: Identity & { unique: boolean },
): Promise<TypedRows> {
  if (stored.length === 0) return rows;
  const present = await scanWithDigests(work, stored, plan, identity);
  const sql = identity.unique
    ? `(FROM ${rows.sql} ANTI JOIN (SELECT digest FROM ${present}) USING (digest))`
    : `(FROM ${rows.sql} LEFT JOIN (SELECT digest, count(*) AS copies FROM ${present} GROUP BY digest) USING (digest)
        QUALIFY row_number() OVER (PARTITION BY digest) > coalesce(copies, 0))`;
  return { ...rows, sql };
}

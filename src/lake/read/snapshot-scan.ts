import { identifier } from '../../batch/duckdb-sql.js';
import { inParallel } from '../../parallel.js';
import type { Field } from '../model/fields.js';
import { type LiveFile, requireReadable } from '../model/files.js';
import type { DeleteReader, ReadableTable } from '../model/lake-table.js';
import { scanDataFiles } from '../parquet/data-scan.js';
import { loadDeletedRows } from '../parquet/deletes.js';
import { duckType } from '../values/duckdb-types.js';
import { fieldColumn, type FileReading } from '../work/file-work.js';

const PARALLEL_DOWNLOADS = 8;

let scans = 0;

/** A subquery of a table's rows under their own column names. It is valid for as long as the connection. */
export async function scanTable(work: FileReading, table: ReadableTable): Promise<string> {
  const { fields } = table;
  const rows = await scanLiveFiles(work, table, await table.liveFiles(), fields);
  const columns = fields.map((field) => `${fieldColumn(field.id)} AS ${identifier(field.name)}`);
  return `(SELECT ${columns.join(', ') || 'NULL AS no_columns'} FROM ${rows})`;
}

/** As `scanDataFiles`, without the deleted rows. */
export async function scanLiveFiles(
  work: FileReading,
  table: DeleteReader,
  live: LiveFile[],
  fields: Field[],
): Promise<string> {
  if (live.length === 0) {
    const nulls = fields.map((field) => `, NULL::${duckType(field.type)} AS ${fieldColumn(field.id)}`);
    return `(SELECT 0 AS file, 0 AS pos ${nulls.join('')} LIMIT 0)`;
  }
  requireReadable(live.flatMap(({ deletes }) => deletes));
  await inParallel(
    live,
    PARALLEL_DOWNLOADS,
    async ({ file }) => void (await work.cache.fetch(work.store, file.path)),
  );
  const rows = await scanDataFiles(
    work,
    live.map(({ file }) => file),
    fields,
  );
  if (live.every(({ deletes }) => deletes.length === 0)) return rows;

  const deleted = `deleted_${++scans}`;
  await loadDeletedRows(work, table, deleted, live);
  return `(FROM ${rows} ANTI JOIN ${deleted} USING (file, pos))`;
}

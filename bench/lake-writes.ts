import { readFile } from 'node:fs/promises';
import { parseMetadata } from '../sinks/iceberg/format/metadata-json.js';
import type { Server } from './server.js';

/** Of a table in a local warehouse. `table` is `namespace.name`. */
export async function currentMetadata(db: Server, table: string) {
  const location = await db.value<string>(
    "SELECT metadata_location FROM tide.iceberg_tables WHERE table_namespace || '.' || table_name = $1",
    [table],
  );
  const path = location.replace(/^file:(\/\/)?/, '');
  return { path, metadata: parseMetadata(await readFile(path)) };
}

/** Rows in the data files that were added since a time: by deliveries, and by backfills and compactions. */
export async function rowsWritten(db: Server, table: string, since: number) {
  const { snapshots } = (await currentMetadata(db, table)).metadata;
  const added = (fromLake: boolean) =>
    snapshots
      .filter((snapshot) => snapshot['timestamp-ms'] >= since)
      .filter(({ summary }) => (summary?.operation === 'replace') === fromLake)
      .reduce((sum, { summary }) => sum + Number(summary?.['added-records'] ?? 0), 0);
  return { bySource: added(false), fromLake: added(true) };
}

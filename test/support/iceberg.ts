import type { Snapshot, TableMetadata } from '../../sinks/iceberg/format/metadata.js';
import { IcebergTable } from '../../sinks/iceberg/table/iceberg-table.js';
import { scanTable } from '../../src/lake/read/snapshot-scan.js';
import type { FileReading } from '../../src/lake/work/file-work.js';
import type { Store } from '../../src/storage/store.js';

/** The table that some metadata describes, without a catalog. It can be read and have files written for it. */
export function tableOf(metadata: TableMetadata, store: Store): IcebergTable {
  return new IcebergTable({ id: { namespace: [], name: 'test' }, metadata, metadataLocation: '', store });
}

/** A subquery of the table's rows, as they are now or as they were at a snapshot. */
export function scanSnapshot(
  work: FileReading,
  metadata: TableMetadata,
  snapshot?: Snapshot,
): Promise<string> {
  const table = tableOf(metadata, work.store);
  const past = table.history().snapshots.find(({ id }) => id === snapshot?.['snapshot-id']);
  return scanTable(work, past?.open() ?? table);
}

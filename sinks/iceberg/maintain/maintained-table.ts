import type { TableSettings } from '../../../src/batch/table-settings.js';
import type { Store } from '../../../src/storage/store.js';
import type { FileReading } from '../files/file-work.js';
import type { TableChanges } from '../format/changes.js';
import type { DataFile } from '../format/data-file.js';
import type { TableMetadata } from '../format/metadata.js';

export interface TableState {
  metadata: TableMetadata;
  metadataLocation?: string;
  store: Store;
  /** As in `LoadedTable`. */
  writesMetadata?: boolean;
}

/** What upkeep needs of a table. */
export interface MaintainedTable {
  /** For people: `analytics.orders`. */
  name: string;
  settings(): Pick<TableSettings, 'target_file_bytes'>;
  /** Asks the catalog. Throws if the table is no longer this pipeline's. */
  load(): Promise<TableState>;
  /** Told of large data files before they are swapped in, so that later commits need not wait to index them. */
  expectFiles?(work: FileReading, metadata: TableMetadata, files: DataFile[]): Promise<void>;
  /** Keeps this process's other commits to the table waiting, so that neither side has to retry. */
  exclusive<T>(work: () => Promise<T>): Promise<T>;
  /** Throws `conflict` or `unknown-outcome` as a catalog does. */
  commit(changes: TableChanges): Promise<void>;
}

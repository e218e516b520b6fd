import type { TableId } from '../../../src/lake/model/table-id.js';
import type { Store } from '../../../src/storage/store.js';
import type { MetadataChanges, NewTable } from '../format/changes.js';
import type { TableMetadata } from '../format/metadata.js';

/**
 * Where tables are found and their commits are decided. Failures are TidebergErrors. A write that fails with
 * `unknown-outcome` may have landed, or may land yet; with any other kind it certainly did not.
 */
export interface Catalog {
  /**
   * The nearest names that this catalog can hold; dots in `namespace` separate its levels. Different names
   * may give the same result, as Glue and Hive know only `[a-z0-9_]`.
   */
  identify(namespace: string, name: string): TableId;
  load(id: TableId): Promise<LoadedTable | undefined>;
  /**
   * Also creates the namespace and picks the location. Field ids may be reassigned: use the schema that comes
   * back. Throws `conflict` if the table exists.
   */
  create(id: TableId, definition: NewTable): Promise<LoadedTable>;
  /** Every Iceberg table, in all namespaces. */
  list(): AsyncIterable<TableId>;
  /** Throws `conflict` if a requirement fails, and may do so whenever the table has moved since it was loaded. */
  commit(commit: TableCommit): Promise<LoadedTable>;
  /** As `commit`, for all the tables or none. Absent where the catalog cannot do that. */
  commitAll?(commits: TableCommit[]): Promise<LoadedTable[]>;
  /** As `TableFormat.findLater`. Only the built-in catalog has this and `rejoin`. */
  findLater?(id: TableId): Promise<LoadedTable | undefined>;
  /** Makes catalog and folder agree again. The later state is given up only if the catalog's own is still whole. */
  rejoin?(id: TableId, options: { keepLater: boolean }): Promise<void>;
  /** Also closes the tables' stores. */
  close(): void;
}

export interface LoadedTable {
  id: TableId;
  /** Shared with the catalog's cache, so never to be changed. */
  metadata: TableMetadata;
  metadataLocation: string;
  /** Reaches this table's files, with the catalog's credentials if it hands any out. */
  store: Store;
  /** Whether a commit writes the metadata file here, rather than asking the catalog to. */
  writesMetadata?: boolean;
}

export interface TableCommit extends MetadataChanges {
  /** The state that the updates were made for. */
  table: LoadedTable;
}

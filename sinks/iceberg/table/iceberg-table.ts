import type { Checkpoint } from '../../../src/batch/batch.js';
import type { Mode } from '../../../src/batch/table-settings.js';
import { asTableFault } from '../../../src/errors.js';
import type { Field } from '../../../src/lake/model/fields.js';
import type { FileChanges, LiveFile } from '../../../src/lake/model/files.js';
import type {
  DeliveryCommit,
  LakeTable,
  PlannedLakeTable,
  PreparedCommit,
  ReadableTable,
  TableEvolution,
  TableHistory,
  WantedTable,
} from '../../../src/lake/model/lake-table.js';
import { displayName, type TableId } from '../../../src/lake/model/table-id.js';
import type { Store } from '../../../src/storage/store.js';
import type { LoadedTable, TableCommit } from '../catalogs/catalog.js';
import type { TableUpdate } from '../format/changes.js';
import { propertyUpdates } from '../format/evolution.js';
import { wasWrittenFor } from '../format/file-names.js';
import {
  currentSnapshot,
  dataFolder,
  schemaById,
  type Snapshot,
  type TableMetadata,
} from '../format/metadata.js';
import { requirementsFor } from '../format/requirements.js';
import { RESERVED_IDS } from '../format/schema.js';
import { applyUpdates } from '../format/updates.js';
import {
  checkpointOf,
  checkpointProperties,
  damageOf,
  deliverySummary,
  holdsCommit,
  POSITION_PROPERTY,
} from './checkpoint.js';
import { noteIfBackdated, noteIfUnreadable, toSnapshotChange, withStatistics } from './content-files.js';
import { attachDeletes } from './live-files.js';
import { rewritableFiles } from './rewritable-files.js';
import { produceReplacement, produceSnapshot } from './snapshot-producer.js';
import { TableFiles } from './table-files.js';
import { evolveTable } from './wanted-table.js';
import { PlannedIcebergTable, WritableIcebergTable } from './writable-table.js';

export interface IcebergCommit extends PreparedCommit, TableCommit {}

const lineageField = (name: keyof typeof RESERVED_IDS): Field => ({
  id: RESERVED_IDS[name],
  name,
  required: false,
  type: 'long',
});

const ROW_LINEAGE = {
  rowId: lineageField('_row_id'),
  lastUpdated: lineageField('_last_updated_sequence_number'),
};

/** A table that a catalog has loaded, as the data path sees it. */
export class IcebergTable extends WritableIcebergTable implements LakeTable {
  readonly id: TableId;
  readonly store: Store;
  readonly properties: Record<string, string>;
  readonly lastFieldId: number;
  readonly lastSequenceNumber: number;
  readonly supportsDefaults: boolean;
  readonly rowLineage: LakeTable['rowLineage'];
  readonly version: string;
  readonly schemaVersion: string;
  readonly layoutVersion: string;
  private readonly files: TableFiles;

  constructor(readonly loaded: LoadedTable) {
    const { id, store, metadata, metadataLocation } = loaded;
    super(metadata);
    const versionOf = (...keys: (keyof TableMetadata)[]) => JSON.stringify(keys.map((key) => metadata[key]));
    this.id = id;
    this.store = store;
    this.properties = metadata.properties;
    this.lastFieldId = metadata['last-column-id'];
    this.lastSequenceNumber = metadata['last-sequence-number'];
    this.supportsDefaults = metadata['format-version'] >= 3;
    this.rowLineage = metadata['format-version'] >= 3 ? ROW_LINEAGE : undefined;
    this.version = metadataLocation;
    this.schemaVersion = versionOf('table-uuid', 'format-version', 'current-schema-id');
    this.layoutVersion = versionOf(
      'last-column-id',
      'default-spec-id',
      'last-partition-id',
      'default-sort-order-id',
    );
    this.files = new TableFiles(store);
  }

  get dataFolder(): string {
    return dataFolder(this.metadata);
  }

  get holdsRows(): boolean {
    const snapshot = currentSnapshot(this.metadata);
    return snapshot !== undefined && snapshot.summary['total-records'] !== '0';
  }

  get checkpoint(): Checkpoint | undefined {
    return checkpointOf(this.metadata);
  }

  holdsCommit(commitId: string): boolean {
    return holdsCommit(this.metadata, commitId);
  }

  findDamage(mode: Mode): string | undefined {
    return damageOf(this.metadata, mode);
  }

  liveFiles(options?: { statisticsOf?: number }): Promise<LiveFile[]> {
    return this.listFiles(currentSnapshot(this.metadata), options?.statisticsOf);
  }

  rewritableFiles(): Promise<LiveFile[]> {
    return rewritableFiles(this.loaded);
  }

  plan(wantedTable: WantedTable): PlannedLakeTable {
    const { metadata, updates } = asTableFault(() => evolveTable(this.metadata, wantedTable));
    return new PlannedIcebergTable(metadata, updates);
  }

  async prepareDelivery(delivery: DeliveryCommit): Promise<IcebergCommit> {
    const { planned, files, replaceAll, properties } = delivery;
    const { evolved, changes } = this.evolveAs(planned);
    // Even a change of schema alone makes a snapshot. A requirement can guard the current snapshot, but no property.
    const { snapshot, updates, written } = await produceSnapshot(this.files, evolved, {
      ...toSnapshotChange(files),
      replaceAll,
      summary: deliverySummary(delivery),
    });
    const wanted = { ...properties, ...checkpointProperties(delivery, snapshot) };
    return commitOf(
      this.loaded,
      [...changes, ...updates, ...propertyUpdates(this.metadata, wanted)],
      written,
    );
  }

  async prepareCompaction(files: FileChanges, evolution?: TableEvolution): Promise<IcebergCommit> {
    const { evolved, changes } = this.evolveAs(evolution?.planned);
    const { updates, written } = await produceReplacement(this.files, evolved, toSnapshotChange(files));
    const properties = evolution ? propertyUpdates(this.metadata, evolution.properties) : [];
    return commitOf(this.loaded, [...changes, ...updates, ...properties], written);
  }

  history(): TableHistory {
    return {
      snapshots: this.metadata.snapshots.map((snapshot) => ({
        id: snapshot['snapshot-id'],
        committedAtMs: snapshot['timestamp-ms'],
        operation: snapshot.summary.operation,
        summary: snapshot.summary,
        position: snapshot.summary[POSITION_PROPERTY],
        open: () => this.at(snapshot),
      })),
      timeline: this.metadata['snapshot-log'].map((entry) => ({
        snapshotId: entry['snapshot-id'],
        sinceMs: entry['timestamp-ms'],
      })),
    };
  }

  schemaHistory(): { first: Field[] | undefined; all: Field[][] } {
    const { schemas } = this.metadata;
    return {
      first: schemas.find((schema) => schema['schema-id'] === 0)?.fields,
      all: schemas.map(({ fields }) => fields),
    };
  }

  private evolveAs(planned: PlannedLakeTable | undefined): {
    evolved: TableMetadata;
    changes: TableUpdate[];
  } {
    if (planned && !(planned instanceof PlannedIcebergTable))
      throw new Error('The plan is not for an Iceberg table.');
    const changes = planned?.updates ?? [];
    return { evolved: changes.length > 0 ? applyUpdates(this.metadata, changes) : this.metadata, changes };
  }

  private at(snapshot: Snapshot): ReadableTable {
    const schemaId = snapshot['schema-id'];
    return {
      fields: schemaId === undefined ? this.fields : schemaById(this.metadata, schemaId).fields,
      liveFiles: (options) => this.listFiles(snapshot, options?.statisticsOf),
      readDeletes: (...request) => this.readDeletes(...request),
    };
  }

  private async listFiles(
    snapshot: Snapshot | undefined,
    statisticsOf: number | undefined,
  ): Promise<LiveFile[]> {
    const metrics = statisticsOf !== undefined;
    const listed = await this.files.all(this.metadata, snapshot, { metrics });
    const live = attachDeletes(listed.map(noteIfUnreadable).map(noteIfBackdated));
    if (!metrics) return live;
    const wanted = this.fields.filter(({ id }) => id === statisticsOf);
    return live.map(({ file, deletes }) => ({
      file: { ...withStatistics(file, wanted), countsEveryColumn: wasWrittenFor(this.metadata, file.path) },
      deletes,
    }));
  }
}

/** A commit that is valid only while nothing that its updates build on has changed. */
export function commitOf(table: LoadedTable, updates: TableUpdate[], written: string[] = []): IcebergCommit {
  return { table, updates, requirements: requirementsFor(table.metadata, updates), written };
}

/** The catalog's own view of a table that this format has loaded. */
export function loadedOf(table: LakeTable): LoadedTable {
  if (table instanceof IcebergTable) return table.loaded;
  throw new Error(`${displayName(table.id)} is not an Iceberg table.`);
}

import type { SourceTable } from '../../../src/batch/batch.js';
import type { Shape } from '../../../src/batch/shape.js';
import type { Incomparable, LakeLog, LakeReader, LakeTable } from '../../../src/verify/lake-reader.js';
import { type Catalog, displayName } from '../catalogs/catalog.js';
import { destinationOf } from '../catalogs/destination.js';
import type { FileCache } from '../files/file-cache.js';
import { currentSchema, type TableMetadata } from '../format/metadata.js';
import { readColumnMap, rescuedFieldOf } from '../table/column-map.js';
import { TableFiles } from '../table/table-files.js';
import { checkpointOf, isAdopted, longestRowOf } from '../table/table-marks.js';
import { decimalLsn } from '../values/lsn.js';
import {
  compared,
  heldAs,
  type HeldColumn,
  heldColumns,
  lackingColumns,
  type Obstacle,
  type Reading,
} from './held-columns.js';
import { scanLiveFiles } from './snapshot-scan.js';
import { readChangelog } from './verify-changelog.js';
import { readDebezium } from './verify-debezium.js';
import { readOutbox } from './verify-outbox.js';

export class IcebergLakeReader implements LakeReader {
  constructor(
    private readonly catalog: Catalog,
    private readonly cache: FileCache,
  ) {}

  async open(source: SourceTable, shape: Shape): Promise<LakeTable | LakeLog | Incomparable> {
    const id = destinationOf(this.catalog, source);
    const destination = displayName(id);
    const table = await this.catalog.load(id);
    const map = table && readColumnMap(table.metadata);
    if (!map) {
      if (source.kind === 'outbox') return emptyTable(destination, source, table?.metadata);
      return { destination, status: 'different', reason: `The lake has no copy of it in ${destination}.` };
    }
    const { metadata, store } = table;
    const reading = read(source, shape, metadata, heldColumns(metadata, map));
    if ('reason' in reading) return { destination, ...reading };

    const rescued = rescuedFieldOf(metadata);
    const { fields, scan = (rows: string) => rows, ...rest } = reading;
    const scanned = [...new Set([...fields, ...(rescued ? [rescued] : [])])];
    const live = await new TableFiles(store).live(metadata);
    return {
      ...rest,
      destination,
      rows: live.reduce((sum, { file }) => sum + file.records, 0),
      longestRow: longestRowOf(metadata),
      files: live.map(({ file }) => file.path),
      scan: async (duck) => scan(await scanLiveFiles({ duck, store, cache: this.cache }, live, scanned)),
    };
  }

  close(): void {
    this.catalog.close();
  }
}

function read(
  source: SourceTable,
  shape: Shape,
  metadata: TableMetadata,
  held: HeldColumn[],
): Reading<LakeTable> | Reading<LakeLog> | Obstacle {
  if (source.kind === 'outbox') return readOutbox(source, adoptedSchema(metadata), held);
  const { mode, wire_format: format } = source.settings;
  const position = decimalLsn(checkpointOf(metadata)?.position ?? '');
  if (format === 'debezium') return readDebezium(shape, held, position);
  if (mode === 'changelog') return readChangelog(shape, held, position);

  const names = new Set(shape.columns.map(({ name }) => name));
  const surplus =
    mode === 'mirror' ? held.map((column) => column.names[0]!).filter((name) => !names.has(name)) : [];
  const faults = [
    ...lackingColumns(shape, held),
    ...surplus.map((name) => `The lake still has the column ${name}.`),
  ];
  if (faults.length > 0) return { status: 'different', reason: faults.join(' ') };
  return {
    columns: shape.columns.map((column) => compared(column, heldAs(held, column.name)!)),
    fields: shape.columns.map(({ name }) => heldAs(held, name)!.field),
  };
}

const adoptedSchema = (metadata: TableMetadata | undefined) =>
  metadata && isAdopted(metadata) ? currentSchema(metadata) : undefined;

/** An outbox that never had a message has no table, and lacks nothing. */
function emptyTable(destination: string, source: SourceTable, metadata: TableMetadata | undefined) {
  const reading = readOutbox(source, adoptedSchema(metadata), undefined);
  if ('reason' in reading) return { destination, ...reading };
  const { columns, translation } = reading;
  return {
    destination,
    columns,
    translation,
    rows: 0,
    files: [],
    scan: async () => '(SELECT 0 AS file LIMIT 0)',
  };
}

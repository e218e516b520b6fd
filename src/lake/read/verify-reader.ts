import type { SourceTable } from '../../batch/batch.js';
import type { Shape } from '../../batch/shape.js';
import { inParallel } from '../../parallel.js';
import type { ComparedLog, ComparedTable, Incomparable, LakeReader } from '../../verify/lake-reader.js';
import { readBackfill } from '../model/backfill.js';
import { readColumnMap, rescuedFieldOf } from '../model/column-map.js';
import { destinationOf } from '../model/destination.js';
import type { LakeTable } from '../model/lake-table.js';
import { isAdopted, longestRowOf } from '../model/properties.js';
import type { TableFormat } from '../model/table-format.js';
import { displayName } from '../model/table-id.js';
import { decimalLsn } from '../values/lsn.js';
import { FileCache } from '../work/file-cache.js';
import {
  compared,
  heldAs,
  type HeldColumn,
  heldColumns,
  lackingColumns,
  type Obstacle,
  type TableReading,
} from './held-columns.js';
import { scanLiveFiles } from './snapshot-scan.js';
import { readChangelog } from './verify-changelog.js';
import { readDebezium } from './verify-debezium.js';
import { readOutbox } from './verify-outbox.js';

const FETCHED_AHEAD = { bytes: 1024 * 1024, atOnce: 8 };

/** Reads the tables of any format for `verify`. */
export class TableReader implements LakeReader {
  private readonly cache: FileCache;

  constructor(
    private readonly format: TableFormat,
    cacheDir: string,
  ) {
    this.cache = new FileCache(cacheDir);
  }

  async open(source: SourceTable, shape: Shape): Promise<ComparedTable | ComparedLog | Incomparable> {
    const id = destinationOf(this.format, source);
    const destination = displayName(id);
    const table = await this.format.load(id);
    const map = table && readColumnMap(table);
    if (!map) {
      if (source.kind === 'outbox') return emptyTable(destination, source, table);
      return { destination, status: 'different', reason: `The lake has no copy of it in ${destination}.` };
    }
    const { store } = table;
    const reading = read(source, shape, table, heldColumns(table, map));
    if ('reason' in reading) return { destination, ...reading };

    const rescued = rescuedFieldOf(table);
    const { fields, scan = (rows: string) => rows, ...rest } = reading;
    const scanned = [...new Set([...fields, ...(rescued ? [rescued] : [])])];
    const live = await table.liveFiles();
    // A download during the scan would keep one of the engine's few permits from the other tables.
    if (live.reduce((sum, { file }) => sum + file.bytes, 0) <= FETCHED_AHEAD.bytes)
      await inParallel(live, FETCHED_AHEAD.atOnce, ({ file }) => this.cache.fetch(store, file.path));
    return {
      ...rest,
      destination,
      rows: live.reduce((sum, { file }) => sum + file.records, 0),
      longestRow: longestRowOf(table),
      files: live.map(({ file }) => file.path),
      scan: async (duck) =>
        scan(await scanLiveFiles({ duck, store, cache: this.cache }, table, live, scanned)),
    };
  }

  close(): void {
    this.format.close();
  }
}

function read(
  source: SourceTable,
  shape: Shape,
  table: LakeTable,
  held: HeldColumn[],
): TableReading<ComparedTable> | TableReading<ComparedLog> | Obstacle {
  if (source.kind === 'outbox') return readOutbox(source, adoptedFields(table), held);
  const { mode, wire_format: format } = source.settings;
  const position = decimalLsn(table.checkpoint?.position ?? '');
  if (format === 'debezium') return readDebezium(shape, held, position);
  if (mode === 'changelog') return readChangelog(shape, held, position);

  const pending = readBackfill(table).pending.map(({ field }) => field.name);
  if (pending.length > 0)
    return {
      status: 'different',
      reason: `Readers do not see ${pending.join(', ')} until its backfill has ended.`,
    };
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

const adoptedFields = (table: LakeTable | undefined) =>
  table && isAdopted(table) ? table.fields : undefined;

/** An outbox that never had a message has no table, and lacks nothing. */
function emptyTable(destination: string, source: SourceTable, table: LakeTable | undefined) {
  const reading = readOutbox(source, adoptedFields(table), undefined);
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

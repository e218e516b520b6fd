import type { SourceTable, Spool, StagedPiece, TableBatch } from '../../src/batch/batch.js';
import type { Shape } from '../../src/batch/shape.js';
import {
  type CommitOutcome,
  type OpenedTable,
  type Sink,
  type SinkContext,
  TableMissing,
} from '../../src/batch/sink.js';
import { hasKind, TidebergError } from '../../src/errors.js';
import { tableKey, type Catalog } from './catalogs/catalog.js';
import { destinationOf } from './catalogs/destination.js';
import { FileCache } from './files/file-cache.js';
import type { TableMetadata } from './format/metadata.js';
import type { MaintenanceConfig } from './maintain/config.js';
import { Upkeep } from './maintain/upkeep.js';
import { checkpointOf, damageOf, isClaimed } from './table/table-marks.js';
import { flush } from './write/flush.js';
import { PendingCommit } from './write/pending-commit.js';
import { RescueWarnings } from './write/rescue-warnings.js';
import { supportsDefaults } from './write/schema/evolution-steps.js';
import { discardPieces, stagePiece } from './write/staging.js';
import { TableHandle } from './write/table-handle.js';

export class IcebergSink implements Sink {
  private readonly handles = new Map<string, TableHandle>();
  private readonly cache: FileCache;
  private readonly upkeep: Upkeep;
  private readonly rescueWarnings: RescueWarnings;

  constructor(
    private readonly catalog: Catalog,
    maintenance: MaintenanceConfig,
    private readonly context: SinkContext,
  ) {
    this.cache = new FileCache(context.cacheDir);
    this.upkeep = new Upkeep(maintenance, context);
    this.rescueWarnings = new RescueWarnings(context.log);
  }

  async open(table: SourceTable): Promise<OpenedTable> {
    const known = this.handles.get(tableKey(destinationOf(this.catalog, table)));
    const handle = this.handleOf(table);
    const later = await this.catalog.findLater?.(handle.id);
    handle.catalogIsBehind = later !== undefined;
    const metadata = (later ?? (await handle.load()))?.metadata;
    if (!metadata) this.requireDistinctName(handle);
    try {
      return describe(handle, metadata);
    } catch (error) {
      // A refused table must not keep the destination from the one that it belongs to.
      if (!known) this.handles.delete(tableKey(handle.id));
      throw error;
    }
  }

  async claim(table: SourceTable, { takeOver }: { takeOver: boolean }): Promise<OpenedTable> {
    const handle = this.handleOf(table);
    if (handle.catalogIsBehind) {
      await this.context.fence();
      await this.catalog.rejoin!(handle.id, { keepLater: takeOver });
      await handle.load();
      handle.catalogIsBehind = false;
    }
    const metadata = handle.loaded?.metadata;
    const opened = describe(handle, metadata);
    if (metadata && isClaimed(metadata)) this.watch(handle);
    return opened;
  }

  async recreate(table: SourceTable, shape: Shape): Promise<OpenedTable> {
    const handle = this.handleOf(table);
    const { metadata } = await handle.ensureFor(table, shape).catch((cause: unknown) => {
      const refused = hasKind(cause, 'not-found', 'denied', 'conflict', 'table');
      throw refused ? new TableMissing(handle.name, { cause }) : cause;
    });
    if (!checkpointOf(metadata)) return describe(handle, metadata);
    throw new TidebergError('unavailable', `The catalog did not show ${handle.name} for a moment.`);
  }

  async stage(table: SourceTable, shape: Shape, rows: Spool, position: string): Promise<StagedPiece> {
    return stagePiece(this.handleOf(table), table, shape, rows, position);
  }

  async discard(table: SourceTable, pieces: StagedPiece[]): Promise<void> {
    if (pieces.length > 0) await discardPieces(this.handleOf(table), pieces);
  }

  async commit(batches: TableBatch[]): Promise<CommitOutcome[]> {
    const commits = batches.map((batch) => new PendingCommit(this.handleOf(batch.table), batch));
    if (new Set(commits.map(({ handle }) => handle)).size < commits.length) {
      throw new Error('A commit takes one batch for each table.');
    }
    const bytes = batches.flatMap(({ spools }) => spools).reduce((sum, spool) => sum + spool.bytes, 0);
    this.upkeep.catchUp.noteCommit(bytes, Date.now());
    await flush(this.catalog, commits, this.context.signal);
    for (const { handle, outcome } of commits) {
      if (!outcome?.committed) continue;
      this.watch(handle);
      this.rescueWarnings.note(handle.source.id, handle.name, outcome.rescuedValues);
    }
    return commits.map(({ outcome }) => outcome!);
  }

  settle(): Promise<void> {
    return this.upkeep.settle();
  }

  async close(): Promise<void> {
    await this.upkeep.close();
    this.catalog.close();
  }

  /** The catalog may keep `Orders` and `orders` apart, but Trino and DuckDB would show only one of them. */
  private requireDistinctName(handle: TableHandle): void {
    const folded = (each: TableHandle) => tableKey(each.id).toLowerCase();
    const first = [...this.handles.values()].find((other) => folded(other) === folded(handle))!;
    if (first === handle) return;
    this.handles.delete(tableKey(handle.id));
    throw collision(handle.source, first);
  }

  private watch(handle: TableHandle): void {
    this.upkeep.watch(tableKey(handle.id), handle.forUpkeep());
  }

  private handleOf(table: SourceTable): TableHandle {
    const id = destinationOf(this.catalog, table);
    const handle =
      this.handles.get(tableKey(id)) ?? new TableHandle(id, table, this.catalog, this.context, this.cache);
    if (handle.source.id !== table.id) throw collision(table, handle);
    handle.source = table;
    this.handles.set(tableKey(id), handle);
    return handle;
  }
}

function describe(handle: TableHandle, metadata: TableMetadata | undefined): OpenedTable {
  const { source, name } = handle;
  const opened = { destination: name, supportsDefaults: supportsDefaults(source, metadata) };
  if (!metadata) return opened;
  handle.requireWritable(metadata);
  handle.reportedDamage = damageOf(metadata, source);
  return { ...opened, checkpoint: checkpointOf(metadata), damage: handle.reportedDamage };
}

function collision(table: SourceTable, holder: TableHandle): TidebergError {
  return new TidebergError(
    'table',
    `${table.id} and ${holder.source.id} would both go to the Iceberg table ${holder.name}.`,
    {
      table: table.id,
      remedy: `Give one of them another "table" or "namespace" under "tables" in the pipeline's config.`,
    },
  );
}

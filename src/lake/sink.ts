import type { SourceTable, Spool, StagedPiece, TableBatch } from '../batch/batch.js';
import type { Shape } from '../batch/shape.js';
import {
  type BackfillState,
  type CommitOutcome,
  type OpenedTable,
  type Sink,
  type SinkContext,
  type StageOptions,
  TableMissing,
} from '../batch/sink.js';
import { hasKind, TidebergError } from '../errors.js';
import { commitTables } from './commit/commit-loop.js';
import { PendingCommit } from './commit/pending-commit.js';
import { RescueWarnings } from './commit/rescue-warnings.js';
import { stageChanges } from './commit/staged-changes.js';
import { discardPieces, stagePiece } from './commit/staging.js';
import { TableHandle } from './commit/table-handle.js';
import { Backfiller } from './maintain/backfiller.js';
import { MaintenanceScheduler } from './maintain/scheduler.js';
import { destinationOf } from './model/destination.js';
import type { LakeTable } from './model/lake-table.js';
import type { MaintenanceConfig } from './model/maintenance-config.js';
import { isClaimed } from './model/properties.js';
import type { TableFormat } from './model/table-format.js';
import { tableKey } from './model/table-id.js';
import { FileCache } from './work/file-cache.js';

/** The sink for tables, in any table format. */
export class LakeSink implements Sink {
  private readonly handles = new Map<string, TableHandle>();
  private readonly cache: FileCache;
  private readonly scheduler: MaintenanceScheduler;
  private readonly backfiller: Backfiller;
  private readonly rescueWarnings: RescueWarnings;

  constructor(
    private readonly format: TableFormat,
    maintenance: MaintenanceConfig,
    private readonly context: SinkContext,
  ) {
    this.cache = new FileCache(context.cacheDir);
    this.scheduler = new MaintenanceScheduler(maintenance, context);
    this.backfiller = new Backfiller(maintenance, context);
    this.rescueWarnings = new RescueWarnings(context.log);
  }

  async open(table: SourceTable): Promise<OpenedTable> {
    const known = this.handles.get(tableKey(destinationOf(this.format, table)));
    const handle = this.handleOf(table);
    const later = await this.format.findLater?.(handle.id);
    handle.catalogIsBehind = later !== undefined;
    const stored = later ?? (await handle.load());
    if (!stored) this.requireDistinctName(handle);
    try {
      return describe(handle, stored);
    } catch (error) {
      // If this source table is refused, the lake table must stay free for the source table that it belongs to.
      if (!known) this.handles.delete(tableKey(handle.id));
      throw error;
    }
  }

  async claim(table: SourceTable, { takeOver }: { takeOver: boolean }): Promise<OpenedTable> {
    const handle = this.handleOf(table);
    handle.endReconciliation();
    if (handle.catalogIsBehind) {
      await this.context.fence();
      await this.format.rejoin!(handle.id, { keepLater: takeOver });
      await handle.load();
      handle.catalogIsBehind = false;
    }
    const stored = handle.loaded;
    const opened = describe(handle, stored);
    if (stored && isClaimed(stored)) this.watch(handle);
    return opened;
  }

  async recreate(table: SourceTable, shape: Shape): Promise<OpenedTable> {
    const handle = this.handleOf(table);
    const stored = await handle.ensureFor(table, shape).catch((cause: unknown) => {
      const refused = hasKind(cause, 'not-found', 'denied', 'conflict', 'table');
      throw refused ? new TableMissing(handle.name, { cause }) : cause;
    });
    if (!stored.checkpoint) return describe(handle, stored);
    throw new TidebergError('unavailable', `The catalog did not show ${handle.name} for a moment.`);
  }

  async stage(
    table: SourceTable,
    shape: Shape,
    rows: Spool,
    position: string,
    options: StageOptions = {},
  ): Promise<StagedPiece> {
    return stagePiece(this.handleOf(table), table, shape, rows, position, options);
  }

  async stageChanges(table: SourceTable, shape: Shape, changes: Spool): Promise<StagedPiece> {
    return stageChanges(this.handleOf(table), table, shape, changes);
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
    this.scheduler.catchUp.noteCommit(bytes, Date.now());
    await commitTables(this.format, commits, this.context.signal);
    for (const [index, { handle, outcome }] of commits.entries()) {
      handle.endReconciliation();
      if (!outcome?.committed) continue;
      this.watch(handle, batches[index]!.copy !== undefined);
      this.rescueWarnings.note(handle.source.id, handle.name, outcome.rescuedValues);
    }
    return commits.map(({ outcome }) => outcome!);
  }

  backfillOf(table: SourceTable): BackfillState | undefined {
    const handle = this.handles.get(tableKey(destinationOf(this.format, table)));
    return handle && this.backfiller.stateOf(handle);
  }

  settle(): Promise<void> {
    return this.scheduler.settle();
  }

  async close(): Promise<void> {
    await Promise.all([this.scheduler.close(), this.backfiller.close()]);
    this.format.close();
  }

  /**
   * Refuses a new table whose name differs from another's only in case. A catalog may keep `Orders` and `orders` apart,
   * but Trino and DuckDB would show only one of them.
   */
  private requireDistinctName(handle: TableHandle): void {
    const folded = (each: TableHandle) => tableKey(each.id).toLowerCase();
    const first = [...this.handles.values()].find((other) => folded(other) === folded(handle))!;
    if (first === handle) return;
    this.handles.delete(tableKey(handle.id));
    throw collision(handle.source, first);
  }

  private watch(handle: TableHandle, copied = false): void {
    this.backfiller.watch(handle, { copied });
    this.scheduler.watch(tableKey(handle.id), handle.forMaintenance());
  }

  private handleOf(table: SourceTable): TableHandle {
    const id = destinationOf(this.format, table);
    const handle =
      this.handles.get(tableKey(id)) ?? new TableHandle(id, table, this.format, this.context, this.cache);
    if (handle.source.id !== table.id) throw collision(table, handle);
    handle.source = table;
    this.handles.set(tableKey(id), handle);
    return handle;
  }
}

function describe(handle: TableHandle, stored: LakeTable | undefined): OpenedTable {
  const { source, name } = handle;
  const opened = { destination: name };
  if (!stored) return opened;
  handle.requireWritable(stored);
  handle.reportedDamage = stored.findDamage(source.settings.mode);
  return { ...opened, checkpoint: stored.checkpoint, damage: handle.reportedDamage };
}

function collision(table: SourceTable, holder: TableHandle): TidebergError {
  return new TidebergError(
    'table',
    `${table.id} and ${holder.source.id} would both go to the ${holder.format.rules.name} table ${holder.name}.`,
    {
      table: table.id,
      remedy: `Give one of them another "table" or "namespace" under "tables" in the pipeline's config.`,
    },
  );
}

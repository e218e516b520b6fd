import { type OpenedTable, TableMissing } from '../../../batch/sink.js';
import { hasKind } from '../../../errors.js';
import { inParallel } from '../../../parallel.js';
import type { UnrecordedCommit } from '../../lineage/judge.js';
import type { SourceContext } from '../../source.js';
import { shapeOf } from '../schema/definition.js';
import { decodeState, type CheckpointState } from './checkpoint-state.js';
import { hasRecordOf } from './continuity.js';
import type { OffsetRow } from './offset-row.js';
import type { TrackedTable } from './tracked-table.js';

const OPENED_AT_ONCE = 64;

/** Reads tables' checkpoints, and claims the tables once the checkpoints show that this database feeds them. */
export class LakeOpener {
  constructor(
    private readonly context: SourceContext,
    private readonly offsetRow: OffsetRow,
    private readonly flushIntervalMs: number,
  ) {}

  /** Throws, having written nothing, if another database feeds one of them. */
  async open(tables: TrackedTable[]): Promise<void> {
    const { sink, signal } = this.context;
    const { lineage } = this.offsetRow;
    const read = async () => {
      await this.openEach(tables, (table) => sink.open(table.source));
      return this.withoutRecord(tables).map(({ origin, addressId, writtenAt }): UnrecordedCommit => {
        return { origin: origin ?? { addressId }, writtenAt };
      });
    };
    await lineage.admit(await read(), { readAgain: read, flushIntervalMs: this.flushIntervalMs, signal });
    await this.openEach(tables, (table) => sink.claim(table.source, { takeOver: lineage.takesOver }));
    lineage.useUpConsent();
    for (const table of tables) table.inheritResyncs();
  }

  /** The states of those last commits that this database has no record of. */
  withoutRecord(tables: TrackedTable[]): CheckpointState[] {
    return tables.flatMap(({ lake, source }) => {
      if (!lake?.checkpointState) return [];
      const commit = { position: lake.checkpoint!.position, state: lake.checkpointState };
      return hasRecordOf(commit, this.offsetRow.storedPositionOf(source)) ? [] : [lake.checkpointState];
    });
  }

  /**
   * Handles a table that we have written but that the lake does not show. The catalog may only be hiding it, so
   * it stops unless the sink can create it anew, which proves that it was gone.
   */
  async proveIfMissing(table: TrackedTable): Promise<void> {
    if (table.lake!.checkpoint || !table.wasWritten || table.copyRequested) return;
    const { plan, source } = table;
    if (plan) {
      await this.openEach([table], () => this.context.sink.recreate(source, shapeOf(plan.definition)));
    } else if (table.isLogTable) {
      const remedy = `If it was dropped, let its last changes go: ${table.resyncStatement}`;
      table.fail(new TableMissing(table.lake!.destination, { remedy }));
    }
  }

  private async openEach(tables: TrackedTable[], open: (table: TrackedTable) => Promise<OpenedTable>) {
    const unfailed = tables.filter((table) => table.state.name === 'new');
    await inParallel(unfailed, OPENED_AT_ONCE, async (table) => {
      try {
        const opened = await open(table);
        table.opened({ ...opened, checkpointState: decodeState(opened.checkpoint?.state) });
      } catch (error) {
        if (!hasKind(error, 'table')) throw error;
        table.failToOpen(error);
      }
    });
  }
}

import { type OpenedTable, TableMissing } from '../../../batch/sink.js';
import { hasKind } from '../../../errors.js';
import { inParallel } from '../../../parallel.js';
import type { StrangeCommit } from '../../lineage/judge.js';
import type { SourceContext } from '../../source.js';
import type { Progress } from './offset-row.js';
import { shapeOf } from '../schema/definition.js';
import { hasRecordOf } from './continuity.js';
import { decodeState, type TableState } from './checkpoint-state.js';
import type { TrackedTable } from './tracked-table.js';

const OPENED_AT_ONCE = 8;

/** Reads tables' checkpoints, and takes charge of the tables once those show that this database feeds them. */
export class LakeOpener {
  constructor(
    private readonly context: SourceContext,
    private readonly progress: Progress,
    private readonly flushIntervalMs: number,
  ) {}

  /** Throws, having written nothing, if another database feeds one of them. */
  async open(tables: TrackedTable[]): Promise<void> {
    const { sink, signal } = this.context;
    const { lineage } = this.progress;
    const read = async () => {
      await this.each(tables, (table) => sink.open(table.source));
      return this.withoutRecord(tables).map(({ origin, addressId, writtenAt }): StrangeCommit => {
        return { origin: origin ?? { addressId }, writtenAt };
      });
    };
    await lineage.admit(await read(), { readAgain: read, flushIntervalMs: this.flushIntervalMs, signal });
    await this.each(tables, (table) => sink.claim(table.source, { takeOver: lineage.takesOver }));
    lineage.closeConsent();
    for (const table of tables)
      table.resyncs = [...new Set([...table.resyncs, ...(table.lake?.state?.resyncs ?? [])])];
  }

  /** The states of those last commits that this database has no record of. */
  withoutRecord(tables: TrackedTable[]): TableState[] {
    return tables.flatMap(({ lake, source }) => {
      if (!lake?.state) return [];
      const commit = { position: lake.checkpoint!.position, state: lake.state };
      return hasRecordOf(commit, this.progress.placeOf(source)) ? [] : [lake.state];
    });
  }

  /** Stops a table that we have written and that the lake does not show, unless it proves to be gone. */
  async proveIfMissing(table: TrackedTable): Promise<void> {
    if (table.lake!.checkpoint || !table.wasWritten || table.consented) return;
    const { plan, source } = table;
    if (plan) {
      await this.each([table], () => this.context.sink.recreate(source, shapeOf(plan.layout)));
    } else if (table.isLog) {
      const remedy = `If it was dropped, let its last changes go: ${table.resyncStatement}`;
      table.fail(new TableMissing(table.lake!.destination, { remedy }));
    }
  }

  private async each(tables: TrackedTable[], look: (table: TrackedTable) => Promise<OpenedTable>) {
    const unfailed = tables.filter((table) => table.phase.name === 'new');
    await inParallel(unfailed, OPENED_AT_ONCE, async (table) => {
      try {
        const opened = await look(table);
        table.lake = { ...opened, state: decodeState(opened.checkpoint?.state) };
      } catch (error) {
        if (!hasKind(error, 'table')) throw error;
        table.lake = undefined;
        table.fail(error);
      }
    });
  }
}

import { isDeepStrictEqual } from 'node:util';
import type { TableBatch } from '../../batch/batch.js';
import type { SourceContext } from '../source.js';
import type { CopyJob } from './copy/job.js';
import type { CopyLedger } from './copy/saved-copies.js';
import { formatLsn, type Lsn, parseLsn } from './lsn.js';
import type { Progress } from './tables/offset-row.js';
import { shapeOf } from './schema/definition.js';
import type { Transaction } from './decode/pgoutput.js';
import type { TableChanges } from './decode/table-changes.js';
import type { Phase } from './tables/phase.js';
import { findLongRow, rowTooLong } from './decode/long-rows.js';
import { finishSpools } from './schema/spool-columns.js';
import {
  contentDigest,
  encodeState,
  lastTransactionIn,
  markOfTransaction,
  settingsDigest,
  type TableState,
} from './tables/checkpoint-state.js';
import type { TrackedTable } from './tables/tracked-table.js';

export interface FlushContext {
  context: SourceContext;
  progress: Progress;
  ledger: CopyLedger;
  failures: Map<string, number>;
  maxRowBytes: number;
}

const RESCUE_NOTE =
  'Some values do not fit their columns, which got the nearest. The exact ones are in _rescued.';

interface Sealed {
  table: TrackedTable;
  phase: Phase;
  changes: TableChanges;
  lastTransaction?: Transaction;
  job?: CopyJob;
}

type Prepared = Sealed & { batch: TableBatch; state: TableState };

/** Every table's changes up to one position between transactions, on their way into the lake. */
export class Flush {
  private readonly sealed: Sealed[];

  constructor(
    readonly position: Lsn,
    tables: TrackedTable[],
    private readonly shared: FlushContext,
  ) {
    this.sealed = tables.flatMap((table) => {
      const { phase } = table;
      const job = phase.name === 'copying' ? phase.job : undefined;
      const due = job ? job.readyAt !== undefined && position >= job.readyAt : table.flowing;
      const { lastTransaction } = table;
      return due ? [{ table, phase, job, lastTransaction, changes: table.takeChanges() }] : [];
    });
  }

  /** The tables must have been refreshed since the seal. */
  async commit(): Promise<void> {
    const { context, progress, ledger } = this.shared;
    try {
      const current = this.sealed.filter(({ table, phase }) => table.phase === phase);
      const prepared = current.flatMap((sealed) => this.prepare(sealed) ?? []);
      if (prepared.length > 0) {
        for (const { table, job } of prepared) {
          if (!job) continue;
          job.plan.offered = true;
          await ledger.savePlan(table.id, job);
        }
        await progress.offer(
          this.position,
          prepared.map(({ table: { source, oid } }) => ({ schema: source.schema, name: source.name, oid })),
        );
        const started = performance.now();
        const outcomes = await context.sink.commit(prepared.map(({ batch }) => batch));
        const seconds = (performance.now() - started) / 1000;
        for (const [index, outcome] of outcomes.entries()) {
          if (outcome.committed) await this.settle(prepared[index]!, outcome.rescuedValues, seconds);
          else prepared[index]!.table.fail(outcome.error);
        }
      }
      for (const { table } of current) this.retireIfGone(table);
    } finally {
      for (const { changes } of this.sealed) changes.remove();
    }
  }

  private prepare(sealed: Sealed): Prepared | undefined {
    const { table, changes, job, lastTransaction } = sealed;
    const { checkpoint, state: committed } = table.lake!;
    const { settings } = table.source;
    const layout = table.layout!;
    const earlier = table.earlier.filter(({ until }) => parseLsn(until) > this.position);
    if (!job) {
      // A table that is ahead of the stream must not have its position moved back.
      if (this.position <= table.inLakeBefore) return undefined;
      const sameSchema =
        committed!.layout === layout || isDeepStrictEqual(shapeOf(committed!.layout), shapeOf(layout));
      const sameSettings = committed!.settingsDigest === settingsDigest(settings);
      if (changes.isEmpty && sameSchema && sameSettings && !table.carried) {
        table.earlier = earlier;
        return undefined;
      }
    }

    const finished = finishSpools(
      changes,
      [...table.earlier.map((entry) => entry.layout), layout],
      settings.mode,
    );
    if (typeof finished === 'string') return void table.fallOutOfStep(finished);
    // Under two snapshots, the row that a moved key leaves behind may be another one than it was.
    if (job?.plan.resumed && changes.segments.some((segment) => segment.movedUnchanged)) {
      return void table.copy('a key changed while its copy was interrupted');
    }
    const { maxRowBytes } = this.shared;
    const longRow = findLongRow(changes.segments, finished, maxRowBytes);
    if (longRow !== undefined) return void table.fail(rowTooLong(table.id, longRow, maxRowBytes));

    const state: TableState = {
      version: 1,
      generation: this.shared.progress.generation,
      addressId: this.shared.context.addressId,
      ...this.shared.progress.lineage.stamp(),
      lastTransaction: lastTransaction ? markOfTransaction(lastTransaction) : lastTransactionIn(table.lake!),
      contentDigest: contentDigest(settings),
      settingsDigest: settingsDigest(settings),
      layout,
      earlier,
      resyncs: table.resyncs,
    };
    const batch: TableBatch = {
      table: table.source,
      shape: table.forSink(finished.shape),
      spools: finished.spools,
      expected: checkpoint?.position,
      checkpoint: { position: formatLsn(this.position), state: encodeState(state) },
      copy: job && { shape: table.forSink(shapeOf(job.plan.layout)), pieces: job.staged },
      truncate: changes.truncated,
    };
    return { ...sealed, batch, state };
  }

  private async settle(prepared: Prepared, rescuedValues: number, seconds: number): Promise<void> {
    const { table, changes, job, batch, state } = prepared;
    const { context, ledger, failures } = this.shared;
    table.lake = { ...table.lake!, damage: undefined, checkpoint: batch.checkpoint, state };
    table.earlier = state.earlier;
    table.stream();
    failures.delete(table.id);
    if (rescuedValues > 0 && !table.notes.includes(RESCUE_NOTE)) table.notes.push(RESCUE_NOTE);

    const rows = changes.count + (job?.total('rows') ?? 0);
    const bytes = batch.spools.reduce((sum, spool) => sum + spool.bytes, job?.total('bytes') ?? 0);
    context.report.committed(table.id, { rows, bytes, rescuedValues, seconds });
    const fields = { table: table.id, rows, position: batch.checkpoint.position };
    if (!job) return context.log.debug(fields, 'Committed');
    context.log.info(fields, 'Copied');
    await ledger.forget(table.id, job);
  }

  private retireIfGone(table: TrackedTable): void {
    if (table.goneAt === undefined || this.position < table.goneAt) return;
    table.gap = 'the table was replaced';
    table.enter({ name: 'dropped' });
    this.shared.context.log.warn({ table: table.id }, 'The source table is gone; its Iceberg table is kept');
  }
}

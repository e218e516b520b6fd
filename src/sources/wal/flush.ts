import { isDeepStrictEqual } from 'node:util';
import type { TableBatch } from '../../batch/batch.js';
import type { SourceContext } from '../source.js';
import type { CopyJob } from './copy/job.js';
import type { SavedCopies } from './copy/saved-copies.js';
import { fingerprintOf } from './decode/fingerprint.js';
import { findLongRow, rowTooLong } from './decode/long-rows.js';
import type { Transaction } from './decode/pgoutput.js';
import type { TableChanges } from './decode/table-changes.js';
import { formatLsn, type Lsn, parseLsn } from './lsn.js';
import { shapeOf } from './schema/definition.js';
import { finishSpools } from './schema/spool-columns.js';
import {
  contentDigest,
  encodeState,
  lastTransactionIn,
  settingsDigest,
  type CheckpointState,
} from './tables/checkpoint-state.js';
import type { OffsetRow } from './tables/offset-row.js';
import type { TableState, TrackedTable } from './tables/tracked-table.js';

export interface FlushContext {
  context: SourceContext;
  offsetRow: OffsetRow;
  savedCopies: SavedCopies;
  maxRowBytes: number;
}

const RESCUE_WARNING =
  'Some values do not fit their columns, which got the nearest. The exact ones are in _rescued.';

interface SealedTable {
  table: TrackedTable;
  tableState: TableState;
  changes: TableChanges;
  lastTransaction?: Transaction;
  job?: CopyJob;
}

type PreparedTable = SealedTable & { batch: TableBatch; state: CheckpointState };

/**
 * One flush: every table's changes up to one position between transactions, on their way to the sink. The
 * constructor seals the spools, and `commit` hands them over.
 */
export class Flush {
  private readonly sealed: SealedTable[];

  constructor(
    readonly position: Lsn,
    tables: TrackedTable[],
    private readonly shared: FlushContext,
  ) {
    this.sealed = tables.flatMap((table) => {
      const { state: tableState } = table;
      const job = tableState.name === 'copying' ? tableState.job : undefined;
      const due = job ? job.readyAt !== undefined && position >= job.readyAt : table.isStreaming;
      const { lastTransaction } = table;
      return due ? [{ table, tableState, job, lastTransaction, changes: table.takeChanges() }] : [];
    });
  }

  /** The catalogs must have been polled since the seal. A table that has changed state meanwhile is left out. */
  async commit(): Promise<void> {
    const { context, offsetRow, savedCopies } = this.shared;
    try {
      const current = this.sealed.filter(({ table, tableState }) => table.state === tableState);
      const prepared = current.flatMap((sealed) => this.prepare(sealed) ?? []);
      if (prepared.length > 0) {
        for (const { table, job } of prepared) {
          if (!job) continue;
          job.plan.offered = true;
          await savedCopies.savePlan(table.id, job);
        }
        await offsetRow.recordOffer(
          this.position,
          prepared.map(({ table: { source, oid } }) => ({ schema: source.schema, name: source.name, oid })),
        );
        const started = performance.now();
        const outcomes = await context.sink.commit(prepared.map(({ batch }) => batch));
        const seconds = (performance.now() - started) / 1000;
        for (const [index, outcome] of outcomes.entries()) {
          if (outcome.committed) await this.recordCommit(prepared[index]!, outcome.rescuedValues, seconds);
          else prepared[index]!.table.fail(outcome.error);
        }
      }
      for (const { table } of current) table.dropIfDrained(this.position);
    } finally {
      for (const { changes } of this.sealed) changes.remove();
    }
  }

  /** Returns nothing if the table has nothing to commit, or if its changes turn out to be unusable. */
  private prepare(sealed: SealedTable): PreparedTable | undefined {
    const { table, changes, job, lastTransaction } = sealed;
    const { checkpoint, checkpointState: committed } = table.lake!;
    const { settings } = table.source;
    const definition = table.definition!;
    const earlier = table.earlierDefinitions.filter(({ until }) => parseLsn(until) > this.position);
    if (!job) {
      // After a restart, a table may be ahead of the stream, and its position must not move back.
      if (this.position <= table.inLakeBefore) return undefined;
      const sameShape =
        committed!.layout === definition ||
        isDeepStrictEqual(shapeOf(committed!.layout), shapeOf(definition));
      const sameSettings = committed!.settingsDigest === settingsDigest(settings);
      if (changes.isEmpty && sameShape && sameSettings && !table.carried) {
        table.redefine(definition, earlier);
        return undefined;
      }
    }

    const finished = finishSpools(
      changes,
      [...table.earlierDefinitions.map((entry) => entry.layout), definition],
      settings.mode,
    );
    if (typeof finished === 'string') return void table.fallOutOfStep(finished);
    // An update that changed a key takes its unchanged TOAST values from the old row. A resumed copy was read
    // under two snapshots, so the row that it holds under the old key may be a different one.
    if (job?.plan.resumed && changes.spools.some((spool) => spool.movedUnchanged)) {
      return void table.waitForCopy('a key changed while its copy was interrupted');
    }
    const { maxRowBytes } = this.shared;
    const longRow = findLongRow(changes.spools, finished, maxRowBytes);
    if (longRow !== undefined) return void table.fail(rowTooLong(table.id, longRow, maxRowBytes));

    const state: CheckpointState = {
      version: 1,
      generation: this.shared.offsetRow.generation,
      addressId: this.shared.context.addressId,
      ...this.shared.offsetRow.lineage.stamp(),
      lastTransaction: lastTransaction ? fingerprintOf(lastTransaction) : lastTransactionIn(table.lake!),
      contentDigest: contentDigest(settings),
      settingsDigest: settingsDigest(settings),
      layout: definition,
      earlier,
      resyncs: table.resyncs,
    };
    const batch: TableBatch = {
      table: table.source,
      shape: table.forSink(finished.shape),
      spools: finished.spools,
      expected: checkpoint?.position,
      checkpoint: { position: formatLsn(this.position), state: encodeState(state) },
      copy: job && { shape: table.forSink(shapeOf(job.definition)), pieces: job.staged },
      truncate: changes.truncated,
    };
    return { ...sealed, batch, state };
  }

  private async recordCommit(prepared: PreparedTable, rescuedValues: number, seconds: number): Promise<void> {
    const { table, changes, job, batch, state } = prepared;
    const { context, savedCopies } = this.shared;
    table.committed(batch.checkpoint, state);
    if (rescuedValues > 0) table.setWarnings([...new Set([...table.warnings, RESCUE_WARNING])]);

    const rows = changes.count + (job?.total('rows') ?? 0);
    const bytes = batch.spools.reduce((sum, spool) => sum + spool.bytes, job?.total('bytes') ?? 0);
    context.report.committed(table.id, { rows, bytes, rescuedValues, seconds });
    const fields = { table: table.id, rows, position: batch.checkpoint.position };
    if (!job) return context.log.debug(fields, 'Committed');
    context.log.info(fields, 'Copied');
    await savedCopies.forget(table.id, job);
  }
}

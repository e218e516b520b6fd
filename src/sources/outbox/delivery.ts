import { rm } from 'node:fs/promises';
import { OUTBOX_SHAPE, type Rejection, type SourceTable, type Spool } from '../../batch/batch.js';
import type { SourceContext } from '../source.js';
import type { Cursor, OutboxCheckpointState, CursorAtPosition } from './cursor.js';
import { deleteDeliveredLetters, storeDeadLetters } from './dead-letters.js';
import type { MessageScope } from './messages.js';
import { takeOversized } from './oversized.js';
import { offsetOf, type Resumption } from './resume.js';
import { StepReader, type DeliveryStep, type DeliveryTarget } from './step.js';

/**
 * Moves one outbox's messages into its sink. Each step is recorded in the offset row, committed, and then saved
 * as done.
 */
export class Delivery {
  private delivered: CursorAtPosition;
  /** What the sink would say if it were opened now. */
  private lake: { position?: string; damage?: string };
  private readonly reader: StepReader;

  constructor(
    private readonly table: SourceTable,
    private readonly scope: MessageScope,
    private readonly start: Resumption,
    private readonly maxRowBytes: number,
    private readonly context: SourceContext,
  ) {
    this.delivered = start;
    this.lake = { position: start.opened.checkpoint?.position, damage: start.opened.damage };
    this.reader = new StepReader(scope, table.settings.mode === 'mirror', context);
  }

  get cursor(): Cursor {
    return this.delivered.cursor;
  }

  /** Each step is read while the one before it is committed. A drain ends it after the step under way. */
  async deliver(target: DeliveryTarget): Promise<void> {
    let step: DeliveryStep | undefined = await this.reader.read(this.cursor, target);
    while (step) {
      const last: boolean = step.reachesTarget || this.context.drain.aborted;
      const reading: Promise<DeliveryStep> | undefined = last
        ? undefined
        : this.reader.read(step.cursor, target);
      const committing: Promise<void> = this.commit(step);
      // Neither may be left running when the other fails.
      await Promise.allSettled([committing, reading]);
      await committing;
      step = await reading;
    }
    this.context.report.oldestUndelivered(undefined);
  }

  /** Whether somebody has dropped or rolled back the table since the last commit. */
  async wasChangedByOthers(): Promise<boolean> {
    const { checkpoint, damage } = await this.context.sink.open(this.table);
    return (
      checkpoint?.position !== this.lake.position || (damage !== undefined && damage !== this.lake.damage)
    );
  }

  private async commit(step: DeliveryStep): Promise<void> {
    const { database, offsets } = this.context;
    if (step.spool) {
      const { spool, oversized } = await takeOversized(step.spool, this.maxRowBytes);
      if (oversized.length > 0) await this.reject(step, oversized);
      await this.commitSpool(step, spool);
      await rm(spool.path, { force: true });
    }
    this.delivered = { position: step.spool ? step.position : this.delivered.position, cursor: step.cursor };
    await database.transaction(async (transaction) => {
      await offsets.save(offsetOf(this.start.lineage, this.delivered), transaction);
      await deleteDeliveredLetters(transaction, this.scope, step.cursor.snapshot);
    });
  }

  private async commitSpool(step: DeliveryStep, spool: Spool): Promise<void> {
    const { sink, offsets, report, log } = this.context;
    const began = performance.now();
    report.oldestUndelivered(step.oldest);
    await offsets.save(offsetOf(this.start.lineage, this.delivered, step));
    const state: OutboxCheckpointState = { ...this.start.lineage.stamp(), cursor: step.cursor };
    const rejected = new Set<string>();
    const [outcome] = await sink.commit([
      {
        table: this.table,
        shape: { ...OUTBOX_SHAPE, standIns: step.standIns },
        expected: this.lake.position,
        checkpoint: { position: step.position, state: JSON.stringify(state) },
        spools: [spool],
        redelivery: step.doubtful,
        reject: async (rejections) => {
          await this.reject(step, rejections);
          for (const { outboxId } of rejections) rejected.add(outboxId);
        },
      },
    ]);
    if (!outcome?.committed) throw outcome?.error ?? new Error('The sink returned no outcome.');
    this.lake = { position: step.position };
    const rows = spool.lines - rejected.size;
    log.debug({ table: this.table.id, rows, position: step.position }, 'Committed');
    report.committed(this.table.id, {
      rows,
      bytes: spool.bytes,
      rescuedValues: outcome.rescuedValues,
      seconds: (performance.now() - began) / 1000,
    });
  }

  private async reject(step: DeliveryStep, rejections: Rejection[]): Promise<void> {
    const { database, offsets, log, signal } = this.context;
    await database.session(async (client) => {
      await client.query('BEGIN');
      await storeDeadLetters(client, this.scope, step, rejections);
      // Saving the offset checks the lease. A relay that has lost the pipeline must not store as dead letters
      // what another has delivered.
      await offsets.save(offsetOf(this.start.lineage, this.delivered, step), client);
      await client.query('COMMIT');
    }, signal);
    log.warn(
      { messages: rejections.length, reason: rejections[0]?.reason },
      'Messages that do not fit their table went to tide.relay_dlq',
    );
  }
}

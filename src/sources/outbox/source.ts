import type { SourceTable } from '../../batch/batch.js';
import { hasKind } from '../../errors.js';
import type { Source, SourceContext } from '../source.js';
import { hasDeadLetters } from './dead-letters.js';
import { Delivery } from './delivery.js';
import { resume } from './resume.js';
import { outboxTable, type OutboxSettings } from './settings.js';
import { STEP_MESSAGES } from './step.js';
import { takeTarget } from './target.js';
import { OutboxWatcher } from './watcher.js';

const SWEEP_EVERY_MS = 5000;
const SWEEP_MESSAGES = 20_000;
/** An idle pipeline must notice a dropped table while the messages that could refill it are still retained. */
const AUDIT_EVERY_MS = 60_000;

export const runOutboxSource: Source<OutboxSettings> = async (settings, context) => {
  const { outbox } = settings;
  const table = outboxTable(settings);
  try {
    const { savedAt } = await takeTarget(settings, context);
    let delivery = await begin(table, settings, context);
    while (!context.once && (await follow(delivery, settings, context)) === 'begin-again') {
      delivery = await begin(table, settings, context);
    }
    const target = await takeTarget(settings, context);
    // What was published after an edit belongs to the run with the new settings.
    if (context.once || target.savedAt === savedAt) await delivery.deliver(target);
    let more = context.once;
    while (more && !context.drain.aborted) more = await sweep(outbox, context);
  } catch (error) {
    if (hasKind(error, 'table')) {
      context.report.table(outbox, { state: 'error', message: error.message, remedy: error.remedy });
    }
    throw error;
  }
};

async function begin(
  table: SourceTable,
  settings: OutboxSettings,
  context: SourceContext,
): Promise<Delivery> {
  const { pipeline, database, report } = context;
  const start = await resume(table, settings.flushIntervalMs, context);
  if (start.warning) context.log.warn(start.warning);
  const scope = { pipeline, outbox: table.name, hasDeadLetters: await hasDeadLetters(database, pipeline) };
  const delivery = new Delivery(table, scope, start, settings.maxRowBytes, context);
  if (start.interrupted) {
    await delivery.deliver({ ...start.interrupted.cursor, position: start.interrupted.position });
  }
  report.table(table.id, {
    state: 'streaming',
    destination: start.opened.destination,
    warnings: start.warning ? [start.warning] : [],
  });
  report.healthy();
  return delivery;
}

/** Delivers messages as they come, until the pipeline drains or must find its position again. */
async function follow(delivery: Delivery, settings: OutboxSettings, context: SourceContext) {
  const { outbox, flushIntervalMs } = settings;
  const watcher = OutboxWatcher.of(context.database);
  const limit = Math.min(settings.batchSize, STEP_MESSAGES);
  let sweepAt = 0;
  let auditAt = performance.now() + AUDIT_EVERY_MS;
  let waitingSince = Infinity;
  while (!context.drain.aborted) {
    const sweepDue = performance.now() >= sweepAt;
    const { snapshot } = delivery.cursor;
    const { pipeline } = context;
    const activity = await watcher.nextPoll({
      pipeline,
      outbox,
      snapshot,
      limit,
      flushIntervalMs,
      sweep: sweepDue,
    });
    context.signal.throwIfAborted();
    if (context.drain.aborted) break;
    if (context.resyncs.pending().length > 0) return 'begin-again';

    const now = performance.now();
    waitingSince = activity.waiting > 0 ? Math.min(waitingSince, now, now - activity.oldestAgeMs) : Infinity;
    const waitedMs = now - waitingSince;
    const isDue =
      activity.retries || activity.waiting >= limit || waitedMs + watcher.pauseMs >= flushIntervalMs;
    if (isDue && context.budget.msUntilNextFlush(0) <= 0) {
      const target = await takeTarget(settings, context);
      if (target.enabled) await delivery.deliver(target);
      waitingSince = Infinity;
    } else if (activity.waiting > 0) {
      context.report.oldestUndelivered(new Date(Date.now() - waitedMs));
    }

    if (now >= auditAt) {
      if (await delivery.wasChangedByOthers()) return 'begin-again';
      auditAt = now + AUDIT_EVERY_MS;
    }
    if (sweepDue && !(activity.expired && (await sweep(outbox, context)))) sweepAt = now + SWEEP_EVERY_MS;
  }
  return 'drained';
}

/** Deletes a batch of messages that are past their retention. Returns whether there may be more. */
async function sweep(outbox: string, { database, signal }: SourceContext): Promise<boolean> {
  const { rows } = await database.session(
    (client) =>
      client.query<{ swept: string }>('SELECT tide.outbox_sweep($1, $2) AS swept', [outbox, SWEEP_MESSAGES]),
    signal,
  );
  return Number(rows[0]?.swept) === SWEEP_MESSAGES;
}

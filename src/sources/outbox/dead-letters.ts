import type { Rejection } from '../../batch/batch.js';
import type { Queryable } from '../../postgres/database.js';
import { messagesBetween, type MessageScope } from './messages.js';
import type { DeliveryStep } from './step.js';

// Asking for a retry only stamps a dead letter with the id of the asking transaction. The letter is then read
// like any message of that transaction, so the cursor delivers it exactly once. It is deleted once the cursor
// has passed it.

const REASONS = 'unnest($2::bigint[], $3::text[]) rejected (id, reason)';

/** Calling it again for the same step changes nothing. */
export async function storeDeadLetters(
  transaction: Queryable,
  scope: MessageScope,
  step: DeliveryStep,
  rejections: Rejection[],
): Promise<void> {
  const values = [
    scope.pipeline,
    rejections.map(({ outboxId }) => outboxId),
    rejections.map(({ reason }) => reason),
  ];
  await transaction.query(
    `UPDATE tide.relay_dlq
     SET retry_xid = NULL, error_message = reason, attempt_count = attempt_count + 1, last_attempt_at = now()
     FROM ${REASONS}
     WHERE pipeline_name = $1 AND outbox_id = rejected.id AND pg_visible_in_snapshot(retry_xid, $4)`,
    [...values, step.cursor.snapshot],
  );
  await transaction.query(
    `INSERT INTO tide.relay_dlq (pipeline_name, outbox_name, outbox_id, payload, headers, published_at, error_message)
     SELECT $1, $4, id, payload, headers, created_at, reason
     FROM ${messagesBetween(scope, step.from, step.cursor.snapshot)} m JOIN ${REASONS} USING (id)
     ORDER BY id ON CONFLICT DO NOTHING`,
    [...values, scope.outbox],
  );
}

export async function deleteDeliveredLetters(
  database: Queryable,
  { pipeline, outbox }: Omit<MessageScope, 'hasDeadLetters'>,
  snapshot: string,
): Promise<void> {
  await database.query(
    `DELETE FROM tide.relay_dlq WHERE pipeline_name = $1 AND outbox_name = $2
       AND retry_xid IS NOT NULL AND pg_visible_in_snapshot(retry_xid, $3)`,
    [pipeline, outbox, snapshot],
  );
}

/** After a restore, a pending retry may carry the transaction id of another cluster. */
export async function restampRetries(database: Queryable, pipeline: string): Promise<void> {
  await database.query(
    'UPDATE tide.relay_dlq SET retry_xid = pg_current_xact_id() WHERE pipeline_name = $1 AND retry_xid IS NOT NULL',
    [pipeline],
  );
}

export async function hasDeadLetters(database: Queryable, pipeline: string): Promise<boolean> {
  const found = await database.query('SELECT FROM tide.relay_dlq WHERE pipeline_name = $1 LIMIT 1', [
    pipeline,
  ]);
  return found.rowCount === 1;
}

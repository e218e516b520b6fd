import { setTimeout as sleep } from 'node:timers/promises';
import { presentMoment } from '../control/delivery.js';
import type { Queryable } from '../postgres/database.js';

const POLL_MS = 100;
/**
 * How long a pipeline may be without a working relay. That is enough for another relay to take over, or for a brief
 * error to end.
 */
const LONGEST_STALL_MS = 5000;

interface DeliveryProgress {
  /** A relay that is killed leaves its lease behind, but not its connection. */
  owned: boolean;
  error: string | null;
  delivered: boolean;
}

// Unlike tide.relay_delivered, it does not wait for a table that has stopped with an error.
const PROGRESS = `
  SELECT EXISTS (SELECT FROM tide.relay_leases l JOIN pg_stat_activity a ON a.pid = l.backend_pid
                 WHERE l.pipeline = c.name AND l.owner IS NOT NULL AND l.expires_at > clock_timestamp()) AS owned,
    (SELECT last_error FROM tide.relay_pipeline_state WHERE pipeline = c.name AND state = 'error') AS error,
    CASE WHEN c.outbox IS NOT NULL THEN tide.relay_delivered(c.name, $2, $3) ELSE
      -- In a WHERE clause, the cast could also be tried on an outbox's position.
      coalesce((SELECT position::pg_lsn >= $2 FROM tide.tide_consumer_offsets WHERE group_name = c.name), false)
      AND NOT EXISTS (SELECT FROM tide.relay_resyncs WHERE pipeline = c.name)
      AND NOT EXISTS (SELECT FROM tide.relay_table_state WHERE pipeline = c.name AND state IN ('waiting', 'copying'))
      -- Only this knows of a resume that the relay has yet to take up.
      AND (tide.relay_delivered(c.name, $2, $3)
           OR EXISTS (SELECT FROM tide.relay_table_state WHERE pipeline = c.name AND state = 'error'))
    END AS delivered
  FROM tide.relay_outbox_config c WHERE c.name = $1`;

type CatchUpOutcome = { caughtUp: true } | { caughtUp: false; owned: boolean; reason: string };

/** Waits until a pipeline has delivered all that is committed by now, for as long as a relay works on it. */
export async function catchUp(
  database: Queryable,
  pipeline: string,
  { timeoutMs, signal }: { timeoutMs: number; signal: AbortSignal },
): Promise<CatchUpOutcome> {
  const deadline = Date.now() + timeoutMs;
  const { lsn, snapshot } = await presentMoment(database);
  let workingAt = 0;
  for (;;) {
    const progress = await database.query<DeliveryProgress>(PROGRESS, [pipeline, lsn, snapshot]);
    const { owned = false, error, delivered } = progress.rows[0] ?? {};
    if (delivered) return { caughtUp: true };
    if (owned && (!error || workingAt === 0)) workingAt = Date.now();
    if (Date.now() - workingAt > LONGEST_STALL_MS) {
      return {
        caughtUp: false,
        owned,
        reason: owned ? `The pipeline has an error (${error})` : 'No relay runs the pipeline',
      };
    }
    if (Date.now() > deadline)
      return { caughtUp: false, owned, reason: 'The relay did not catch up within --timeout' };
    await sleep(POLL_MS, undefined, { signal });
  }
}

/** The reason for each table that has stopped, and that no waiting would bring up to date. */
export async function stoppedTables(database: Queryable, pipeline: string): Promise<Map<string, string>> {
  const { rows } = await database.query<{ table_name: string; message: string }>(
    "SELECT table_name, message FROM tide.relay_table_state WHERE pipeline = $1 AND state = 'error'",
    [pipeline],
  );
  return new Map(rows.map((row) => [row.table_name, row.message]));
}

import { setTimeout as sleep } from 'node:timers/promises';
import { hasKind, TidebergError } from '../errors.js';
import { type PipelineReport, readStatus } from '../observe/status.js';
import type { Queryable } from '../postgres/database.js';
import { valueIfAllowed } from '../postgres/optional-functions.js';

const POLL_MS = 100;

/** All that was committed at one time: an LSN for table pipelines, and a `pg_snapshot` for outboxes. */
export interface Moment {
  lsn: string;
  snapshot: string;
}

/** It uses the WAL's insert position, which also covers asynchronous commits that are not on disk yet. */
export async function presentMoment(database: Queryable, givenLsn?: string): Promise<Moment> {
  // A server that refuses to tell its position can run only outboxes, which need no LSN.
  const lsn =
    givenLsn ?? (await valueIfAllowed(database, 'SELECT pg_current_wal_insert_lsn()::text AS value'));
  const { rows } = await database.query<Moment>(
    'SELECT $1::pg_lsn::text AS lsn, pg_current_snapshot()::text AS snapshot',
    [lsn ?? '0/0'],
  );
  return rows[0]!;
}

/** Returns the LSN once every pipeline has delivered what was committed up to it, or by now. */
export async function waitUntilDelivered(
  database: Queryable,
  pipelines: string[],
  options: { lsn?: string; timeoutMs: number; signal: AbortSignal },
): Promise<string> {
  const deadline = Date.now() + options.timeoutMs;
  const { lsn, snapshot } = await presentMoment(database, options.lsn);
  let behind = pipelines;
  for (;;) {
    try {
      const waiting = await database.query<{ name: string }>(
        'SELECT name FROM unnest($1::text[]) name WHERE NOT tide.relay_delivered(name, $2, $3)',
        [behind, lsn, snapshot],
      );
      behind = waiting.rows.map(({ name }) => name);
    } catch (error) {
      if (!hasKind(error, 'unavailable')) throw error;
    }
    if (behind.length === 0) return lsn;
    if (Date.now() >= deadline) break;
    options.signal.throwIfAborted();
    await sleep(POLL_MS);
  }
  const reasons = (await readStatus(database)).filter(({ name }) => behind.includes(name)).map(whyBehind);
  throw new TidebergError('unavailable', `Timed out: ${reasons.map(({ reason }) => reason).join('; ')}`, {
    remedy: [...new Set(reasons.map(({ remedy }) => remedy))].join('\n'),
  });
}

function whyBehind({ name, enabled, owner, last_error: error, remedy }: PipelineReport) {
  if (!enabled) {
    return {
      reason: `${name} is disabled`,
      remedy: `SELECT tide.relay_enable('${name.replaceAll("'", "''")}');`,
    };
  }
  if (error) return { reason: `${name} has an error: ${error}`, remedy: remedy ?? 'See `tideberg status`.' };
  if (!owner) return { reason: `no relay runs ${name}`, remedy: 'Start one with `tideberg run`.' };
  return {
    reason: `${name} is still catching up`,
    remedy: 'Raise --timeout, or follow it with `tideberg status --watch`.',
  };
}

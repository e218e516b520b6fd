import pg from 'pg';
import { TidebergError } from '../../errors.js';
import type { SourceContext } from '../source.js';
import type { OutboxSettings } from './settings.js';
import type { DeliveryTarget } from './step.js';

export interface PresentTarget extends DeliveryTarget {
  /**
   * This and `savedAt` are read under the same snapshot, so that nothing published after a disable is
   * delivered.
   */
  enabled: boolean;
  savedAt: string | null;
}

/** The present moment as a target. Throws unless the outbox exists and the pipeline's author may read it. */
export async function takeTarget(
  { outbox, author }: OutboxSettings,
  context: SourceContext,
): Promise<PresentTarget> {
  const { rows } = await context.database.query<PresentTarget & { found: boolean; readable: boolean }>(
    `SELECT pg_current_snapshot()::text AS snapshot, clock_timestamp()::text AS "takenAt",
            coalesce(c.enabled, false) AS enabled, c.updated_at::text AS "savedAt",
            EXISTS (SELECT FROM tide.tide_outbox_config WHERE outbox_name = $2) AS found,
            EXISTS (SELECT FROM pg_roles WHERE rolname = $3
                    AND has_table_privilege(oid, 'tide.tide_outbox_messages', 'SELECT')) AS readable
     FROM (SELECT) one LEFT JOIN tide.relay_outbox_config c ON c.name = $1`,
    [context.pipeline, outbox, author],
  );
  const { found, readable, ...present } = rows[0]!;
  if (!found) {
    throw new TidebergError('not-found', `Outbox "${outbox}" does not exist`, {
      remedy: `SELECT tide.outbox_create(${pg.escapeLiteral(outbox)}); or delete the pipeline.`,
    });
  }
  if (!readable) {
    throw new TidebergError(
      'denied',
      `Role "${author}" saved this pipeline, and may not read outbox messages`,
      {
        remedy: `SELECT tide.grant_configure(${pg.escapeLiteral(author)}); or save the pipeline again as a role that may.`,
      },
    );
  }
  return present;
}

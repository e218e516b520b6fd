/**
 * A pipeline belongs to the session that holds its advisory lock. Since a process may learn late that its session
 * is gone, each new owner also raises the pipeline's epoch, and every write checks the epoch in its transaction.
 */
import { TidebergError } from '../errors.js';
import type { Database, Queryable } from '../postgres/database.js';

/** The key of the advisory lock of the pipeline whose name is this SQL expression. */
export const lockKey = (name: string) => `hashtextextended('tideberg pipeline ' || ${name}, 0)`;

/** Shorter than `deadlock_timeout`, so that we give way to a user who is deleting the pipeline. */
export const GIVE_WAY = "SET LOCAL lock_timeout = '300ms'";

export interface Claimant {
  id: string;
  backendPid: number;
  leaseSeconds: number;
}

export class Lease {
  private constructor(
    private readonly database: Database,
    private readonly claimant: Claimant,
    readonly pipeline: string,
    readonly epoch: string,
  ) {}

  /** Returns nothing if another relay holds the lock, or if the pipeline is no longer as it was read. */
  static async claim(database: Database, claimant: Claimant, { name, id }: { name: string; id: string }) {
    const { rows } = await database.query<{ locked: boolean | null }>(
      `SELECT CASE WHEN pg_backend_pid() = $2 THEN pg_try_advisory_lock(${lockKey('$1')}) END AS locked`,
      [name, claimant.backendPid],
    );
    if (!rows[0]!.locked) return undefined;
    let epoch: string | undefined;
    try {
      epoch = await database.transaction((transaction) => raiseEpoch(transaction, claimant, name, id));
    } finally {
      if (!epoch) await unlock(database, claimant, name);
    }
    return epoch ? new Lease(database, claimant, name, epoch) : undefined;
  }

  async isCurrent(transaction?: Queryable): Promise<boolean> {
    const { rowCount } = await (transaction ?? this.database).query(
      `SELECT FROM tide.relay_leases WHERE pipeline = $1 AND epoch = $2 AND owner IS NOT NULL
       ${transaction ? 'FOR KEY SHARE' : ''}`,
      [this.pipeline, this.epoch],
    );
    return rowCount === 1;
  }

  /** Inside a transaction, it also holds back a takeover until that transaction ends. */
  async fence(transaction?: Queryable): Promise<void> {
    if (!(await this.isCurrent(transaction))) throw notOwner(this.pipeline);
  }

  async release(): Promise<void> {
    try {
      await this.database.query(
        `UPDATE tide.relay_leases SET owner = NULL, backend_pid = NULL, expires_at = now()
         WHERE pipeline IN (SELECT pipeline FROM tide.relay_leases WHERE pipeline = $1 AND epoch = $2
                            FOR NO KEY UPDATE SKIP LOCKED)`,
        [this.pipeline, this.epoch],
      );
    } finally {
      await unlock(this.database, this.claimant, this.pipeline);
    }
  }
}

export function notOwner(pipeline: string): TidebergError {
  return new TidebergError('fenced', `This relay no longer owns the pipeline "${pipeline}".`);
}

async function raiseEpoch(transaction: Queryable, claimant: Claimant, name: string, id: string) {
  await transaction.query(GIVE_WAY);
  // Only FOR UPDATE conflicts with the FOR KEY SHARE of `fence`, and so waits for the last owner's
  // transactions.
  await transaction.query('SELECT FROM tide.relay_leases WHERE pipeline = $1 FOR UPDATE', [name]);
  const { rows } = await transaction.query<{ epoch: string }>(
    `WITH lease AS (
       INSERT INTO tide.relay_leases (pipeline, owner, backend_pid, expires_at)
       SELECT name, $3, $4, now() + make_interval(secs => $5)
       FROM tide.relay_outbox_config WHERE name = $1 AND id = $2 AND enabled
       ON CONFLICT (pipeline) DO UPDATE
       SET owner = excluded.owner, epoch = excluded.epoch, backend_pid = excluded.backend_pid,
           acquired_at = now(), heartbeat_at = now(), expires_at = excluded.expires_at
       RETURNING pipeline, epoch
     ), consumer AS (
       INSERT INTO tide.tide_consumer_offsets (group_name, consumer_id) SELECT pipeline, $3 FROM lease
       ON CONFLICT (group_name) DO UPDATE SET consumer_id = excluded.consumer_id, last_heartbeat = now()
     ), state AS (
       INSERT INTO tide.relay_pipeline_state (pipeline) SELECT pipeline FROM lease
       ON CONFLICT (pipeline) DO UPDATE SET state = 'starting', updated_at = now()
     )
     SELECT epoch FROM lease`,
    [name, id, claimant.id, claimant.backendPid, claimant.leaseSeconds],
  );
  return rows[0]?.epoch;
}

async function unlock(database: Database, claimant: Claimant, name: string): Promise<void> {
  await database.query(
    `SELECT CASE WHEN pg_backend_pid() = $2 THEN pg_advisory_unlock(${lockKey('$1')}) END`,
    [name, claimant.backendPid],
  );
}

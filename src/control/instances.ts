import type { Queryable } from '../postgres/database.js';
import { lockKey, type Claimant, type Lease } from './lease.js';

interface Instance {
  id: string;
  pid: number;
  /** How many pipelines it takes when they are spread. */
  capacity: number;
  connected: boolean;
  /** It has missed its heartbeats for longer than it promised. */
  expired: boolean;
}

/** Who runs what, at one moment. */
export interface Ownership {
  ownPid: number;
  instances: Instance[];
  /** The backend that holds each pipeline's lock, if any does. */
  holders: Map<string, number>;
  /** Deleted pipelines that nobody runs any more. */
  tombstones: string[];
}

export async function readOwnership(database: Queryable): Promise<Ownership> {
  const { rows } = await database.query<Omit<Ownership, 'holders'> & { holders: [string, number][] }>(
    `WITH held AS MATERIALIZED (
       SELECT (classid::bigint << 32) | objid::bigint AS key, pid FROM pg_locks
       WHERE locktype = 'advisory' AND objsubid = 1 AND granted
         AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
     )
     SELECT pg_backend_pid() AS "ownPid",
       ARRAY(SELECT json_build_object('id', id, 'pid', backend_pid, 'capacity', capacity, 'expired', expires_at < now(),
               'connected', EXISTS (SELECT FROM pg_stat_get_activity(backend_pid) a
                                    WHERE a.application_name = i.application_name))
             FROM tide.relay_instances i) AS instances,
       ARRAY(SELECT json_build_array(name, pid)
             FROM tide.relay_outbox_config JOIN held ON key = ${lockKey('name')}) AS holders,
       ARRAY(SELECT id::text FROM tide.relay_tombstones t
             WHERE ${lockKey('t.pipeline')} NOT IN (SELECT key FROM held)
                OR EXISTS (SELECT FROM tide.relay_leases l WHERE l.pipeline = t.pipeline)) AS tombstones`,
  );
  return { ...rows[0]!, holders: new Map(rows[0]!.holders) };
}

/** Renews the relay's row and all its leases in one statement. It skips locked rows, so that it never waits. */
export async function heartbeat(
  database: Queryable,
  self: Claimant & { capacity: number; sessionPids: number[] },
  leases: Lease[],
): Promise<void> {
  await database.query(
    `WITH renewed AS (
       UPDATE tide.relay_leases SET heartbeat_at = now(), expires_at = now() + make_interval(secs => $2)
       WHERE pipeline IN (SELECT pipeline FROM tide.relay_leases WHERE epoch = ANY ($5::bigint[]) AND owner = $1
                          FOR NO KEY UPDATE SKIP LOCKED)
       RETURNING pipeline
     ), consumers AS (
       UPDATE tide.tide_consumer_offsets SET last_heartbeat = now()
       WHERE group_name IN (SELECT group_name FROM tide.tide_consumer_offsets
                            WHERE group_name IN (SELECT pipeline FROM renewed) FOR NO KEY UPDATE SKIP LOCKED)
     )
     INSERT INTO tide.relay_instances (id, application_name, backend_pid, session_pids, capacity, heartbeat_at, expires_at)
     VALUES ($1, current_setting('application_name'), pg_backend_pid(), $3, $4, now(), now() + make_interval(secs => $2))
     ON CONFLICT (id) DO UPDATE
     SET application_name = excluded.application_name, backend_pid = excluded.backend_pid,
         session_pids = excluded.session_pids, capacity = excluded.capacity,
         heartbeat_at = excluded.heartbeat_at, expires_at = excluded.expires_at`,
    [self.id, self.leaseSeconds, self.sessionPids, self.capacity, leases.map((lease) => lease.epoch)],
  );
}

/**
 * Ends the sessions of a relay that has fallen silent, and with them its locks, open transactions and
 * walsenders. Returns how many it ended. Sessions are found by the relay's id in their application name. If the
 * user chose another name, they are found by pid, name and start time together, since a pid may have been
 * reused.
 */
export async function evict(database: Queryable, id: string): Promise<number> {
  const { rowCount } = await database.query(
    `WITH silent AS (
       DELETE FROM tide.relay_instances
       WHERE id IN (SELECT id FROM tide.relay_instances WHERE id = $1 AND expires_at < now() FOR UPDATE SKIP LOCKED)
       RETURNING *
     )
     SELECT pg_terminate_backend(a.pid)
     FROM silent s JOIN pg_stat_activity a
       ON strpos(a.application_name, s.id) > 0
       OR (a.pid = ANY (s.session_pids || s.backend_pid) AND a.application_name = s.application_name
           AND a.backend_start <= s.heartbeat_at)
     WHERE a.datname = current_database() AND a.pid <> pg_backend_pid()
       AND (pg_has_role(a.usesysid, 'USAGE') OR pg_has_role('pg_signal_backend', 'USAGE'))`,
    [id],
  );
  return rowCount ?? 0;
}

export async function deregister(database: Queryable, id: string): Promise<void> {
  await database.query(
    `WITH gone AS (DELETE FROM tide.relay_instances WHERE id = $1) SELECT pg_notify('tide_relay_config', '')`,
    [id],
  );
}

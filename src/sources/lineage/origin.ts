import type { Queryable } from '../../postgres/database.js';
import { valueIfAllowed } from '../../postgres/optional-functions.js';

/**
 * Which database a relay reads, on which running server, and by which address. It is stored beside the position,
 * in Postgres and in each commit to the lake. Format version 1 lacks the optional fields.
 */
export interface Origin {
  systemId: string;
  databaseOid: string;
  /** Changes when a dump is restored over the database that it came from. */
  schemaOid: string;
  timeline: number;
  /** A digest of the hosts, ports and database name that the relay was given. */
  addressId: string;
  majorVersion?: number;
  /** When the server process started, in milliseconds by its own clock. No copy of a server has the same. */
  startedAt?: number;
  /** When it last recovered from WAL. A copy of a running server must recover, while a clean restart does not. */
  recoveredAt?: number;
  /** The address and port on which the server itself took the connection, behind any name or pooler. */
  listensOn?: string;
}

export interface OriginReading {
  origin: Origin;
  /** The server's clock when it was read. */
  now: number;
}

export const inMilliseconds = (timestamp: string) => `floor(extract(epoch FROM ${timestamp}) * 1000)::float8`;

export async function readOrigin(database: Queryable, addressId: string): Promise<OriginReading> {
  const timeline = await readTimeline(database);
  // Recovery discards the statistics, and so sets the time of their last reset.
  const recoveredAt = await valueIfAllowed<number>(
    database,
    `SELECT ${inMilliseconds('stats_reset')} AS value FROM pg_stat_archiver`,
  );
  const { rows } = await database.query<{ server: string; now: number }>(
    `SELECT (tide.database_identity() || jsonb_build_object(
               'majorVersion', current_setting('server_version_num')::int / 10000,
               'startedAt', ${inMilliseconds('pg_postmaster_start_time()')},
               'listensOn', concat(host(inet_server_addr()), ':', current_setting('port'))))::text AS server,
            ${inMilliseconds('clock_timestamp()')} AS now`,
  );
  const { server, now } = rows[0]!;
  return { origin: { ...(JSON.parse(server) as Origin), timeline, addressId, recoveredAt }, now };
}

async function readTimeline(database: Queryable): Promise<number> {
  const walFile = await valueIfAllowed<string>(
    database,
    'SELECT pg_walfile_name(pg_current_wal_lsn()) AS value',
  );
  if (walFile) return parseInt(walFile.slice(0, 8), 16);
  // This is second best: the control file names the old timeline until the first checkpoint after a promotion.
  const checkpointed = 'SELECT timeline_id AS value FROM pg_control_checkpoint()';
  return (await valueIfAllowed<number>(database, checkpointed)) ?? 0;
}

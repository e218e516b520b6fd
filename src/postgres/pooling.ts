import type { Socket } from 'node:net';
import { codeOf, messageOf, TidebergError } from '../errors.js';
import type { Connection } from './connect.js';
import { BEGIN_WITHOUT_TIMEOUTS } from './database.js';

const ROUNDS = 8;

export function sharedSessionError(mode: 'transaction' | 'statement'): TidebergError {
  return new TidebergError(
    'blocked',
    `The connection goes through a pooler in ${mode} pooling mode, where advisory locks and LISTEN cannot work.`,
    {
      remedy:
        'Connect straight to Postgres, or through a session-mode entry. In pgbouncer.ini, under [databases]: ' +
        'tideberg = host=… dbname=… pool_mode=session',
    },
  );
}

/**
 * Refuses a pooler that shares server connections between clients. Two clients take turns to hold a transaction
 * open, which forces such a pooler to move one of them to another backend, and that shows in its pid. The probe
 * takes no lock and changes no setting.
 */
export async function requireOwnSession(first: Connection, open: () => Promise<Connection>): Promise<void> {
  if (first.processID === first.backendPid) return;
  const second = await open();
  try {
    for (let round = 0; round < ROUNDS; round++) {
      const [holder, other] = round % 2 ? [first, second] : [second, first];
      await holder.query(BEGIN_WITHOUT_TIMEOUTS);
      const moved =
        holder.backendPid === other.backendPid || (await hasMoved(holder)) || (await hasMoved(other));
      await holder.query('ROLLBACK');
      if (moved) throw sharedSessionError('transaction');
    }
  } catch (error) {
    throw /statement pooling|long transactions not allowed/i.test(messageOf(error))
      ? sharedSessionError('statement')
      : error;
  } finally {
    await second.close();
  }
}

async function hasMoved(connection: Connection): Promise<boolean> {
  const { rows } = await connection.query<{ pid: number }>('SELECT pg_catalog.pg_backend_pid() AS pid');
  return rows[0]!.pid !== connection.backendPid;
}

/** Pgpool-II accepts a replication connection, and then never passes the stream on. */
export class ReplicationNotPassed extends TidebergError {
  constructor() {
    super('unavailable', 'Pgpool-II does not pass replication on', {
      remedy: 'Give a direct way to Postgres with --replication-url.',
    });
  }
}

export async function requireReplicationPassage(connection: Connection): Promise<void> {
  // Only Pgpool-II knows `pool_version`, and asking anything else leaves an error in the server's log. So the
  // question is skipped if the ports show that the connection is direct.
  const { rows } = await connection.query<{ port: number | null }>(
    'SELECT pg_catalog.inet_client_port() AS port',
  );
  const { localPort } = connection.connection.stream as Socket;
  if (localPort !== undefined && rows[0]!.port === localPort) return;
  try {
    await connection.query('SHOW pool_version');
  } catch (error) {
    if (codeOf(error) === '42704') return;
    throw error;
  }
  throw new ReplicationNotPassed();
}

import type { Client, ClientConfig, QueryResultRow } from 'pg';
import { TidebergError } from '../errors.js';
import { resolveAddress, type Address, type AddressSource } from './address.js';
import { configLike, connect, type Connection } from './connect.js';
import type { Database, Queryable } from './database.js';
import { explainPostgresError } from './errors.js';
import { requireOwnSession, requireReplicationPassage } from './pooling.js';
import { SessionPool } from './session-pool.js';

const DEFAULT_MAX_CONNECTIONS = 6;

export interface ConnectionOptions extends AddressSource {
  replicationUrl?: string;
  /** Wins over `replicationUrl`, and is read for each new connection. */
  replicationUrlFile?: string;
  /** At least 2. Replication connections come on top. */
  maxConnections?: number;
  /** Used unless the URL or PGAPPNAME gives one. */
  applicationName?: string;
}

/**
 * One main connection, which holds locks, listens, and runs short work in turns; and sessions for long work.
 * Each is opened on first need, and again after it was lost.
 */
export class Connections implements Database {
  /** Counts the work that the main connection has finished, so that a caller can tell slow from silent. */
  turnsTaken = 0;
  private current: Promise<Connection> | undefined;
  private latestMain: Connection | undefined;
  private turn: Promise<unknown> = Promise.resolve();
  private closed = false;
  private readonly sessions: SessionPool;

  constructor(private readonly options: ConnectionOptions) {
    if (options.maxConnections !== undefined && !(options.maxConnections >= 2)) {
      throw new TidebergError('config', 'maxConnections must be at least 2.');
    }
    this.sessions = new SessionPool((options.maxConnections ?? DEFAULT_MAX_CONNECTIONS) - 1, async () => {
      // The main connection has shown that settings will not leak to a pooler's other clients.
      await this.main();
      return this.open((connection) => connection.applySettings());
    });
  }

  address(): Promise<Address> {
    return resolveAddress(this.options);
  }

  /** The main connection. Throws unless it reaches a primary, in a session that no pooler shares with others. */
  main(): Promise<Connection> {
    if (this.current) return this.current;
    const opening = this.open(async (connection) => {
      this.latestMain = connection;
      await requireOwnSession(connection, () => this.open());
      await connection.applySettings();
      // Everything short waits in line here, heartbeats included, so nothing may wait long for a lock.
      await connection.query("SET lock_timeout = '5s'");
    });
    const forget = () => {
      if (this.current === opening) this.current = undefined;
    };
    void opening.then((connection) => connection.lost.then(() => connection.destroy())).then(forget, forget);
    return (this.current = opening);
  }

  query<Row extends QueryResultRow = QueryResultRow>(text: string, values?: unknown[]) {
    return this.inTurn((connection) => connection.query<Row>(text, values));
  }

  transaction<T>(work: (transaction: Queryable) => Promise<T>): Promise<T> {
    return this.inTurn(async (connection) => {
      await connection.query('BEGIN');
      try {
        const result = await work(connection);
        const { command } = await connection.query('COMMIT');
        if (command !== 'COMMIT') throw new Error('The transaction had failed, and was rolled back.');
        return result;
      } catch (error) {
        await connection.query('ROLLBACK').catch(() => connection.destroy());
        throw error;
      }
    });
  }

  async session<T>(work: (client: Client) => Promise<T>, signal?: AbortSignal): Promise<T> {
    const connection = await this.sessions.acquire(signal);
    const abandon = () => connection.destroy();
    signal?.addEventListener('abort', abandon, { once: true });
    try {
      signal?.throwIfAborted();
      const result = await work(connection);
      if (connection.getTransactionStatus() === 'I') this.sessions.release(connection);
      else abandon();
      return result;
    } catch (error) {
      abandon();
      throw signal?.aborted ? signal.reason : explainPostgresError(error);
    } finally {
      signal?.removeEventListener('abort', abandon);
    }
  }

  spareSessions(): number {
    return this.sessions.spare();
  }

  sessionPids(): number[] {
    return this.sessions.backendPids();
  }

  async replicationConfig(): Promise<ClientConfig> {
    const { replicationUrl: url, replicationUrlFile: urlFile } = this.options;
    const source = url || urlFile ? { url, urlFile } : undefined;
    if (!source) {
      await this.inTurn(requireReplicationPassage);
      // The main connection's own password may have been rotated since it logged in.
      const config = await configLike(await this.main(), await this.address());
      if (config) return config;
    }
    const identity = `SELECT extract(epoch FROM pg_catalog.pg_postmaster_start_time()) || ' ' ||
                             pg_catalog.current_database() AS id`;
    const direct = await this.open(undefined, source);
    try {
      await requireReplicationPassage(direct);
      const [theirs, ours] = [await direct.query<{ id: string }>(identity), await this.query(identity)];
      if (theirs.rows[0]!.id === ours.rows[0]!.id) return { ...direct.config };
      if (!source) {
        this.reset();
        throw new TidebergError('unavailable', 'The Postgres URL now leads to another database.');
      }
      throw new TidebergError('blocked', '--replication-url leads to another database than --postgres-url.', {
        remedy: 'Point it at the server and the database that the pooler connects to.',
      });
    } finally {
      await direct.close();
    }
  }

  /** Drops every connection, and with them every lock, without waiting for the server. */
  reset(): void {
    this.latestMain?.destroy();
    this.sessions.destroyAll();
  }

  async close(): Promise<void> {
    this.closed = true;
    await Promise.all([this.sessions.close(), this.latestMain?.close()]);
  }

  private inTurn<T>(work: (connection: Connection) => Promise<T>): Promise<T> {
    // The connection is chosen before queueing. If it dies, all the work queued on it then fails at once,
    // rather than each piece trying to reconnect.
    const main = this.main();
    const result = this.turn.then(async () => work(await main));
    this.turn = Promise.allSettled([main, result]).then(() => this.turnsTaken++);
    return result.catch((error: unknown) => {
      throw explainPostgresError(error);
    });
  }

  private async open(prepare?: (connection: Connection) => Promise<void>, source?: AddressSource) {
    if (this.closed) throw explainPostgresError(new Error('Connection terminated'));
    const usual = await this.address();
    const connection = await connect(
      source ? await resolveAddress(source, process.env, usual) : usual,
      this.options.applicationName ?? 'tideberg',
    );
    try {
      await prepare?.(connection);
      if (this.closed) throw new Error('Connection terminated');
      return connection;
    } catch (error) {
      await connection.close();
      throw explainPostgresError(error);
    }
  }
}

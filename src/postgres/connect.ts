import { isDeepStrictEqual } from 'node:util';
import pg, { type ClientConfig } from 'pg';
import { codeOf, messageOf, TidebergError } from '../errors.js';
import { passwordFor, type Address, type Server } from './address.js';
import { SESSION_SETTINGS } from './database.js';
import { explainConnectError } from './errors.js';
import { tlsAttempts } from './tls.js';

/**
 * Keeps Pgpool-II from sending a statement to a standby. Pgpool-II ignores the comment on COPY and SAVEPOINT.
 * But it sends any query of several statements to the primary, so those two get a second statement that changes
 * nothing.
 */
function onPrimary(sql: string): string {
  return `/*NO LOAD BALANCE*/ ${sql}${/^\s*(COPY|SAVEPOINT)\b/i.test(sql) ? '\n; SET jit = off' : ''}`;
}

export class Connection extends pg.Client {
  /** The server process, which behind a pooler is not the one that the handshake names. */
  backendPid = 0;
  declare readonly processID: number;
  /** Settles, with the reason, when the connection can no longer be used. */
  readonly lost: Promise<unknown>;
  isLost = false;

  constructor(
    readonly server: Server,
    readonly config: ClientConfig,
  ) {
    super(config);
    this.lost = new Promise((resolve) => {
      const onLost = (reason: unknown) => {
        this.isLost = true;
        resolve(reason);
      };
      this.on('error', onLost).on('end', () => onLost(new Error('Connection terminated')));
    });
    const query = super.query.bind(this) as (statement: unknown, ...rest: unknown[]) => unknown;
    this.query = ((statement: string | { text?: string }, ...rest: unknown[]) => {
      if (typeof statement === 'string') return query(onPrimary(statement), ...rest);
      statement.text &&= onPrimary(statement.text);
      return query(statement, ...rest);
    }) as typeof this.query;
  }

  /**
   * This must never run behind a transaction pooler, where the application's sessions would inherit the
   * settings.
   */
  async applySettings(): Promise<void> {
    await this.query(SESSION_SETTINGS);
    // Ends a long statement once its client is gone. Servers on some systems cannot do that.
    await this.query('SET client_connection_check_interval = 1000').catch((error: unknown) => {
      if (codeOf(error) !== '22023' && codeOf(error) !== '42704') throw error;
    });
  }

  /** Fails whatever is running, without waiting for a server that may never answer. */
  destroy(): void {
    this.isLost = true;
    this.connection.stream.destroy();
  }

  async close(): Promise<void> {
    const timer = setTimeout(() => this.destroy(), 1000);
    await this.end();
    clearTimeout(timer);
  }
}

/** Connects to the first of the address's servers that is a primary. Changes nothing in the session. */
export async function connect(address: Address, applicationName: string): Promise<Connection> {
  let failure: TidebergError | undefined;
  for (const server of address.servers) {
    try {
      return await connectTo(server, address, applicationName);
    } catch (error) {
      failure = explainConnectError(error, `${server.host}:${server.port}`);
    }
  }
  throw failure!;
}

/**
 * The config for another connection to the same server, with the credentials and certificates that the address
 * has now. Undefined if the address now means another server or database.
 */
export async function configLike(
  connection: Connection,
  address: Address,
): Promise<ClientConfig | undefined> {
  const { server, config } = connection;
  const listed = address.servers.some((other) => isDeepStrictEqual(other, server));
  if (!listed || address.dbname !== config.database) return undefined;
  const ssl = (await tlsAttempts(address, server)).find((way) => Boolean(way) === Boolean(config.ssl));
  return ssl === undefined ? undefined : configFor(address, server, ssl, config.application_name!);
}

function configFor(
  address: Address,
  server: Server,
  ssl: ClientConfig['ssl'],
  applicationName: string,
): ClientConfig {
  return {
    host: server.hostaddr ?? server.host,
    port: server.port,
    user: address.user,
    database: address.dbname,
    password: () => passwordFor(address, server),
    options: address.options,
    application_name: address.application_name ?? applicationName,
    connectionTimeoutMillis: 1000 * (Number(address.connect_timeout) || 10),
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
    enableChannelBinding: address.channel_binding === 'require',
    sslnegotiation: ssl && address.sslnegotiation === 'direct' ? 'direct' : 'postgres',
    ssl,
  };
}

async function connectTo(server: Server, address: Address, applicationName: string): Promise<Connection> {
  let failure: unknown;
  for (const ssl of await tlsAttempts(address, server)) {
    const connection = new Connection(server, configFor(address, server, ssl, applicationName));
    try {
      await logIn(connection);
      await identify(connection, `${server.host}:${server.port}`);
      return connection;
    } catch (error) {
      connection.destroy();
      // With and without TLS are both tried. One may be refused only for its encryption, and that error must
      // not hide the real reason.
      const aboutEncryption = (reason: unknown) => /pg_hba|SSL/.test(messageOf(reason));
      if (failure === undefined || (aboutEncryption(failure) && !/not support SSL/.test(messageOf(error)))) {
        failure = error;
      }
      const unreachable = /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|E\w+UNREACH)$/.test(codeOf(error) ?? '');
      if (unreachable || error instanceof TidebergError || messageOf(error) === 'timeout expired')
        throw error;
    }
  }
  throw failure;
}

async function logIn(connection: Connection): Promise<void> {
  if (!connection.config.enableChannelBinding) return void (await connection.connect());
  const refusal = new TidebergError('denied', 'channel_binding=require, but the server does not offer it.', {
    remedy: 'Connect with TLS and SCRAM straight to Postgres, or use channel_binding=prefer.',
  });
  let offered = false;
  let proved = false;
  const protocol = connection.connection;
  protocol.on('authenticationSASL', (message: { mechanisms: string[] }) => {
    offered = Boolean(connection.config.ssl) && message.mechanisms.includes('SCRAM-SHA-256-PLUS');
  });
  protocol.on('authenticationSASLFinal', () => (proved = offered));
  for (const weaker of ['authenticationCleartextPassword', 'authenticationMD5Password']) {
    protocol.on(weaker, () => protocol.stream.destroy(refusal));
  }
  await connection.connect();
  if (!proved) throw refusal;
}

async function identify(connection: Connection, place: string): Promise<void> {
  // A pooler accepts the log-in and then keeps the first statement waiting for a free server connection.
  let waitedInVain = false;
  const timer = setTimeout(() => {
    waitedInVain = true;
    connection.destroy();
  }, connection.config.connectionTimeoutMillis);
  const { rows } = await connection
    .query<{ pid: number; standby: boolean }>(
      'SELECT pg_catalog.pg_backend_pid() AS pid, pg_catalog.pg_is_in_recovery() AS standby',
    )
    .catch((error: unknown) => {
      if (!waitedInVain) throw error;
      throw new TidebergError('unavailable', `The pooler at ${place} gave no server connection in time.`, {
        remedy:
          'Check that it reaches Postgres, and that its pool_size allows two connections for each relay.',
      });
    })
    .finally(() => clearTimeout(timer));
  connection.backendPid = rows[0]!.pid;
  if (rows[0]!.standby) {
    throw new TidebergError('blocked', `Postgres at ${place} is a read replica (a standby in recovery).`, {
      remedy: 'Point --postgres-url at the primary, or list all the servers: postgres://one,two/database.',
    });
  }
}

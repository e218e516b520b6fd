import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { freePort } from './free-port.js';
import { runProgram } from './install-once.js';
import {
  giveToServer,
  installPostgres,
  type PostgresInstall,
  SERVER_ACCOUNT,
  serverRoot,
  SUPERUSER,
} from './postgres-install.js';
import { tether } from './tether.js';
import { NeverError, waitFor } from './wait-for.js';

export type ServerSettings = Record<string, string | number>;

export interface ClusterOptions {
  settings?: ServerSettings;
  /** A major version: 14, 17 or 18. By default `TEST_POSTGRES_VERSION`, or else 17. */
  version?: string;
  /** Binaries other than the embedded ones. */
  install?: PostgresInstall;
  /** By default any free one. */
  port?: number;
  /** A data folder to start from, such as that of a stopped cluster. */
  copyOf?: string;
  /** More of the server's environment. */
  env?: Record<string, string>;
}

const DEFAULT_SETTINGS: ServerSettings = {
  listen_addresses: '127.0.0.1',
  unix_socket_directories: '',
  wal_level: 'logical',
  max_connections: 200,
  max_replication_slots: 100,
  max_wal_senders: 50,
  shared_buffers: '64MB',
  // Only a crash of the machine would tell.
  fsync: 'off',
};

/** An embedded Postgres server on a free loopback port. */
export class Cluster {
  private server: ChildProcess | undefined;

  private constructor(
    readonly port: number,
    private readonly dir: string,
    private readonly bin: string,
    private settings: ServerSettings,
    private readonly env?: Record<string, string>,
  ) {}

  static async create(options: ClusterOptions = {}): Promise<Cluster> {
    const { bin, template } = options.install ?? (await installPostgres(options.version));
    const dir = await mkdtemp(join(serverRoot(), 'cluster-'));
    await giveToServer(dir);
    const cluster = new Cluster(
      options.port ?? (await freePort()),
      dir,
      bin,
      { ...DEFAULT_SETTINGS, ...options.settings },
      options.env,
    );
    await runProgram('cp', ['-Rp', options.copyOf ?? template, cluster.dataDir]);
    await cluster.start();
    return cluster;
  }

  get dataDir(): string {
    return join(this.dir, 'data');
  }

  /** The superuser's URL. */
  get url(): string {
    return `postgres://${SUPERUSER.user}:${SUPERUSER.password}@127.0.0.1:${this.port}/postgres`;
  }

  log(): string {
    return readFileSync(join(this.dir, 'log'), 'utf8');
  }

  /** Settings are added to the earlier ones. They go into the file, so `ALTER SYSTEM` can override them. */
  async start(settings: ServerSettings = {}): Promise<void> {
    this.settings = { ...this.settings, ...settings, port: this.port };
    const config = join(this.dataDir, 'postgresql.conf');
    const lines = Object.entries(this.settings).map(([name, value]) => `${name} = '${value}'\n`);
    await writeFile(config, lines.join(''));
    const log = openSync(join(this.dir, 'log'), 'a');
    const server = spawn(join(this.bin, 'postgres'), ['-D', this.dataDir], {
      cwd: this.dir,
      env: { PATH: process.env.PATH, ...this.env },
      stdio: ['ignore', log, log],
      // Ctrl-C then reaches only us, and we decide when the server ends.
      detached: true,
      ...SERVER_ACCOUNT,
    });
    closeSync(log);
    this.server = tether(server, 'QUIT');
    await waitFor(
      async () => {
        if (server.exitCode !== null) throw new NeverError(`Postgres did not start:\n${this.log()}`);
        const state = await readFile(join(this.dataDir, 'postmaster.pid'), 'utf8');
        return state.startsWith(`${server.pid}\n`) && /^(ready|standby)/m.test(state);
      },
      { explain: () => this.log() },
    );
  }

  /** A fast shutdown. It waits until replication clients have confirmed all they were sent. */
  async stop(): Promise<void> {
    await this.end('SIGINT');
  }

  /** Ends the server without a checkpoint, so that the next start recovers from the WAL. */
  async crash(): Promise<void> {
    await this.end('SIGQUIT');
  }

  async restart(settings?: ServerSettings): Promise<void> {
    await this.stop();
    await this.start(settings);
  }

  async destroy(): Promise<void> {
    await this.crash();
    await rm(this.dir, { recursive: true, force: true });
  }

  private async end(signal: NodeJS.Signals): Promise<void> {
    const { server } = this;
    if (!server || server.exitCode !== null || server.signalCode !== null) return;
    server.kill(signal);
    await once(server, 'exit');
  }
}

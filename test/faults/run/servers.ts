import { defer } from '../../support/cleanup.js';
import type { Cluster, ServerSettings } from '../../support/cluster.js';
import { startTcpProxy } from '../../support/fault-proxy.js';
import { Login, startCluster } from '../../support/postgres.js';
import { type BackupOptions, startFromBackup } from './base-backup.js';

const OPTIONS = {
  // Slots are synchronized from Postgres 17 on.
  version: process.env.TEST_POSTGRES_VERSION === '18' ? '18' : '17',
  // A shutdown waits this long for the stream of a frozen relay.
  settings: { wal_sender_timeout: '10s' },
};

export type Servers = Awaited<ReturnType<typeof startServers>>;

/** The primary of the moment, behind two addresses that follow it through every promotion. */
export async function startServers() {
  let primary = await startCluster(OPTIONS);
  const [application, network] = [await startTcpProxy(primary.port), await startTcpProxy(primary.port)];
  for (const proxy of [application, network]) defer(() => proxy.stop());
  return {
    /** The way of the load and of the judge, which no fault touches. */
    application,
    /** The way of the relays. */
    network,
    superuser: new Login(atPort(primary.url, application.port)),
    primary: () => primary,
    startCopy: ({ settings, ...options }: BackupOptions) =>
      startFromBackup(primary, { ...OPTIONS, ...options, settings: { ...OPTIONS.settings, ...settings } }),
    async replacePrimary(promoted: Cluster) {
      const former = primary;
      primary = promoted;
      for (const proxy of [application, network]) proxy.redirect(promoted.port);
      await former.destroy();
    },
  };
}

export const atPort = (url: string, port: number) => Object.assign(new URL(url), { port }).href;

/** Changes the settings of a running server. */
export async function alterSystem(superuser: Login, settings: ServerSettings): Promise<void> {
  for (const [name, value] of Object.entries(settings))
    await superuser.query(`ALTER SYSTEM SET ${name} = '${value}'`);
  await superuser.query('SELECT pg_reload_conf()');
}

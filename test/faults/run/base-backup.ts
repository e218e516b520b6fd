import { mkdir, mkdtemp, readdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import pg from 'pg';
import type { Cluster, ClusterOptions } from '../../support/cluster.js';
import { giveToServer, serverRoot } from '../../support/postgres-install.js';
import { startCluster } from '../../support/postgres.js';
import { TestProcess } from '../../support/process.js';

export interface BackupOptions extends ClusterOptions {
  /** It follows its original. Otherwise it recovers as from a crash, and so stays on the same timeline. */
  standby?: boolean;
  /** A disk snapshot has the replication slots. `pg_basebackup` leaves them out. */
  withSlots?: boolean;
}

const LEFT_OUT = ['pg_wal', 'pg_replslot', 'postmaster.pid', 'postgresql.auto.conf'];

/** Starts a server from a backup of a running one. The embedded Postgres comes without `pg_basebackup`. */
export async function startFromBackup(original: Cluster, options: BackupOptions): Promise<Cluster> {
  const backup = await mkdtemp(join(serverRoot(), 'backup-'));
  try {
    await takeBackup(original, backup, options);
    return await startCluster({ ...options, copyOf: backup });
  } finally {
    await rm(backup, { recursive: true, force: true });
  }
}

async function takeBackup({ url, dataDir }: Cluster, backup: string, options: BackupOptions): Promise<void> {
  const client = new pg.Client(url);
  await client.connect();
  try {
    // The temporary slot keeps the backup's WAL until it is copied.
    await client.query(
      "SELECT pg_create_physical_replication_slot('backup_' || pg_backend_pid(), true, true)",
    );
    await client.query("SELECT pg_backup_start('fault run', fast => true)");
    for (const folder of ['pg_wal', 'pg_replslot']) await mkdir(join(backup, folder));
    await copyEntries(dataDir, backup, (name) => !LEFT_OUT.includes(name));
    if (options.withSlots) await copyEntries(join(dataDir, 'pg_replslot'), join(backup, 'pg_replslot'));
    const { rows } = await client.query<{ labelfile: string; last: string }>(
      'SELECT labelfile, pg_walfile_name(lsn) AS last FROM pg_backup_stop(wait_for_archive => false)',
    );
    const { labelfile, last } = rows[0]!;
    const needed = (name: string) => name <= last || name.endsWith('.history');
    await copyEntries(join(dataDir, 'pg_wal'), join(backup, 'pg_wal'), needed);
    await writeFile(join(backup, 'backup_label'), labelfile);
    if (options.standby) await writeFile(join(backup, 'standby.signal'), '');
    for (const name of ['.', ...(await readdir(backup))]) await giveToServer(join(backup, name));
  } finally {
    await client.end();
  }
}

/** A running server removes files at any time. Recovery needs none of those. */
async function copyEntries(from: string, to: string, wanted = (_name: string) => true): Promise<void> {
  const entries = (await readdir(from)).filter(wanted).map((name) => join(from, name));
  const { stderr } = await new TestProcess('cp', ['-Rp', ...entries, to], { env: { LC_ALL: 'C' } }).exited;
  const failures = stderr.split('\n').filter((line) => line && !line.includes('No such file'));
  if (failures.length > 0) throw new Error(failures.join('\n'));
}

import { readdirSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { runCli } from '../support/cli.js';
import type { Cluster, ClusterOptions } from '../support/cluster.js';
import { runProgram } from '../support/install-once.js';
import { lakeRows } from '../support/lake.js';
import { saveTables } from '../support/pipelines.js';
import { createDatabase, Login, startCluster } from '../support/postgres.js';

/** A server of its own with the mirror `state` and the changelog `log` in pipeline `p`, and an outbox in `o`. */
export async function createSite(config = {}, options: ClusterOptions = {}) {
  const cluster = await startCluster(options);
  const db = await createDatabase({ cluster });
  await db.query('CREATE TABLE state (id int PRIMARY KEY); CREATE TABLE log (id int PRIMARY KEY)');
  const warehouse = await saveTables(db, 'p', ['public.*'], {
    ...config,
    tables: { log: { mode: 'changelog' } },
  });
  await db.query("SELECT tide.outbox_create('events')");
  await db.query("SELECT tide.relay_set_outbox('o', 'events', 'iceberg', $1)", [
    { warehouse, flush_interval_ms: 100, ...config },
  ]);
  await deliver(db);
  const at = ({ port }: { port: number }) => new Login(Object.assign(new URL(db.url), { port }).href);
  /** One address for two servers. It leads to the first that takes writes. */
  const either = (...servers: Cluster[]) => {
    const hosts = servers.map(({ port }) => `127.0.0.1:${port}`).join();
    return {
      url: `postgres://${db.name}:${db.password}@${hosts}/${db.name}?target_session_attrs=read-write`,
    };
  };
  return { cluster, db, warehouse, at, either };
}

export function change(db: Login, id: number) {
  return db.query(`INSERT INTO state VALUES (${id}); INSERT INTO log VALUES (${id});
    SELECT tide.outbox_publish('events', '${id}')`);
}

export async function deliver(db: { url: string }, code = 0) {
  const exit = await runCli(['run', '--once'], { db });
  expect(exit.code, exit.output).toBe(code);
  return exit.output;
}

export async function deliverWithoutCopy(db: { url: string }) {
  expect(await deliver(db)).not.toMatch(/Copying|Changes were missed/);
}

/** The ids in each table of the built-in catalog. */
export async function lakeIds(db: Login) {
  const ids = async (table: string, column: string) =>
    (await lakeRows(db, table)).map((row) => Number(row[column])).sort((a, b) => a - b);
  return {
    state: await ids('public.state', 'id'),
    log: await ids('public.log', 'id'),
    events: await ids('default.events', 'payload'),
  };
}

export const everywhere = (ids: number[]) => ({ state: ids, log: ids, events: ids });

/** A disk snapshot, as a crash or a clean stop would leave it. The server goes on. */
export async function diskImage(cluster: Cluster, end: 'crash' | 'stop' = 'crash'): Promise<string> {
  const image = join(tempDir(), 'image');
  await cluster[end]();
  await runProgram('cp', ['-Rp', cluster.dataDir, image]);
  await cluster.start();
  return image;
}

/** A streaming standby. The primary is restarted to make it. */
export async function startStandby(primary: Cluster, options: ClusterOptions = {}): Promise<Cluster> {
  await new Login(primary.url).query("SELECT pg_create_physical_replication_slot('standby', true)");
  await primary.stop();
  const signal = join(primary.dataDir, 'standby.signal');
  writeFileSync(signal, '');
  const following = {
    primary_conninfo: primary.url,
    primary_slot_name: 'standby',
    wal_retrieve_retry_interval: 100,
  };
  const settings = { ...following, ...options.settings };
  const standby = await startCluster({ ...options, copyOf: primary.dataDir, settings });
  rmSync(signal);
  // A base backup would have left the primary's slots out.
  await new Login(standby.url).query('SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots');
  await primary.start();
  return standby;
}

/** Makes every file old enough to count as an orphan, and returns them with their times. */
export function ageFiles(folder: string) {
  const fourDaysAgo = new Date(Date.now() - 4 * 86_400_000);
  for (const file of Object.keys(filesIn(folder))) utimesSync(join(folder, file), fourDaysAgo, fourDaysAgo);
  return filesIn(folder);
}

export function filesIn(folder: string): Record<string, number> {
  return Object.fromEntries(
    readdirSync(folder, { recursive: true, encoding: 'utf8' }).flatMap((file) => {
      const stats = statSync(join(folder, file));
      return stats.isFile() ? [[file, stats.mtimeMs]] : [];
    }),
  );
}

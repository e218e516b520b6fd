import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  ageFiles,
  change,
  createSite,
  deliver,
  deliverWithoutCopy,
  everywhere,
  filesIn,
  lakeIds,
} from '../lineage/site.js';
import { tempDir } from '../support/cleanup.js';
import { startCli } from '../support/cli.js';
import type { Cluster } from '../support/cluster.js';
import { runProgram } from '../support/install-once.js';
import { expectMirrored } from '../support/lake.js';
import { installFullPostgres, SERVER_ACCOUNT, SUPERUSER } from '../support/postgres-install.js';
import { startCluster } from '../support/postgres.js';
import { freePort } from '../support/free-port.js';

const BLOCKERS = 'SELECT array(SELECT tide.relay_upgrade_blockers())';
const CREATE_SLOTS = `SELECT pg_create_logical_replication_slot(slot_name, 'pgoutput') FROM (
  SELECT tide.slot_name(id) FROM tide.relay_outbox_config WHERE outbox IS NULL) wanted`;

async function siteOn(major: string) {
  const site = await createSite(
    {},
    { install: await installFullPostgres(major), settings: { autovacuum: 'off' } },
  );
  await site.db.query(`CREATE TYPE mood AS ENUM ('low', 'high');
    CREATE TABLE parts (id int PRIMARY KEY, mood mood) PARTITION BY HASH (id);
    CREATE TABLE parts_0 PARTITION OF parts FOR VALUES WITH (MODULUS 1, REMAINDER 0);
    INSERT INTO parts VALUES (1, 'low'); ALTER TABLE parts ADD n int DEFAULT 5`);
  await change(site.db, 1);
  return site;
}

/** Runs the real `pg_upgrade` to 18, and starts the result at the old server's address. */
async function upgrade(old: Cluster, major: string) {
  const [from, to] = [await installFullPostgres(major), await installFullPostgres('18')];
  await old.stop();
  // Postgres 18 turns checksums on by default, and pg_upgrade needs the two clusters to agree.
  const upgraded = await startCluster({ install: to, port: old.port });
  await upgraded.stop();
  const run = (program: string, args: string[]) =>
    runProgram(join(to.bin, program), args, {
      cwd: join(upgraded.dataDir, '..'),
      env: { PATH: process.env.PATH, PGPASSWORD: SUPERUSER.password },
      ...SERVER_ACCOUNT,
    });
  await run('pg_checksums', ['--disable', '--no-sync', upgraded.dataDir]);
  const port = String(await freePort());
  await run('pg_upgrade', [
    ...['--old-bindir', from.bin, '--old-datadir', old.dataDir, '--new-datadir', upgraded.dataDir],
    ...['--old-port', port, '--new-port', port, '--username', SUPERUSER.user, '--no-sync'],
  ]);
  await upgraded.start();
}

test.each(['17', '14'])(
  'the procedure for pg_upgrade from %s loses nothing and copies nothing',
  async (major) => {
    const { cluster, db } = await siteOn(major);
    const relay = startCli(['run'], { db });
    await relay.waitFor(() =>
      db.value(
        "SELECT tide.relay_wait('p', '1s') AND (SELECT count(*) = 3 FROM tide.relay_table_state WHERE pipeline = 'p')",
      ),
    );
    await relay.stop();
    expect(await db.value(BLOCKERS)).toEqual([]);

    await upgrade(cluster, major);
    if (major === '14') await db.query(CREATE_SLOTS);
    for (const id of [2, 3]) {
      await change(db, id);
      if (id === 3) await db.query("UPDATE parts SET mood = 'high'");
      await deliverWithoutCopy(db);
    }
    expect(await lakeIds(db)).toEqual(everywhere([1, 2, 3]));
    await expectMirrored(db, 'public.parts');
  },
);

test('an upgrade that left changes behind copies a mirror again and stops a changelog', async () => {
  const { cluster, db } = await siteOn('14');
  const relay = startCli(['run'], { db });
  await relay.waitFor(() => db.value("SELECT tide.relay_wait('p', '1s')"));
  await relay.kill();
  await change(db, 2);
  await upgrade(cluster, '14');
  await db.query(CREATE_SLOTS);
  expect(await deliver(db, 1)).toMatch(/public.log may be missing from the lake: Postgres was upgraded/);
  expect(await lakeIds(db)).toEqual({ state: [1, 2], log: [1], events: [1, 2] });
});

test('a relay on a pg_basebackup leaves the lake alone', async () => {
  const install = await installFullPostgres('17');
  const { cluster, db, warehouse, at } = await createSite({}, { install });
  const backup = join(tempDir(), 'backup');
  await runProgram(join(install.bin, 'pg_basebackup'), [
    '-d',
    cluster.url,
    '-D',
    backup,
    '-c',
    'fast',
    '--no-sync',
  ]);
  if (SERVER_ACCOUNT)
    await runProgram('chown', ['-R', `${SERVER_ACCOUNT.uid}:${SERVER_ACCOUNT.gid}`, backup]);
  const clone = at(await startCluster({ install, copyOf: backup }));
  await change(db, 1);
  await deliver(db);

  const files = ageFiles(warehouse);
  expect(await deliver(clone, 1)).toContain("relay_take_over('p')");
  expect(filesIn(warehouse)).toEqual(files);
  expect(await clone.value('SELECT count(*)::int FROM pg_replication_slots')).toBe(0);
});

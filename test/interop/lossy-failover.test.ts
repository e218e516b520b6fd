import { beforeAll, expect, test } from 'vitest';
import { uniqueNamespace } from '../catalogs/fixtures.js';
import { change, createSite, deliver, deliverWithoutCopy, startStandby } from '../lineage/site.js';
import { startCli } from '../support/cli.js';
import { pyiceberg } from '../support/outside/readers.js';
import { Login } from '../support/postgres.js';
import { startRestCatalog } from '../support/rest-catalog.js';
import { waitFor } from '../support/wait-for.js';

let rest: Awaited<ReturnType<typeof startRestCatalog>>;
beforeAll(async () => void (rest = await startRestCatalog()));

/** Postgres 18 with an asynchronous standby that has the slot, and a catalog that is not part of either. */
async function startPair() {
  const namespace = uniqueNamespace();
  const config = { catalog_type: 'rest', catalog_uri: rest.uri, warehouse: rest.warehouse, namespace };
  const { cluster: primary, db, at, either } = await createSite(config, { version: '18' });
  const settings = { hot_standby_feedback: 'on', sync_replication_slots: 'on' };
  const standby = await startStandby(primary, { version: '18', settings });
  const [address, promoted, standbyAdmin] = [either(primary, standby), at(standby), new Login(standby.url)];
  await change(db, 1);
  await deliver(address);
  await waitFor(async () => {
    // The standby keeps the slot only once the primary's has passed such a record.
    await db.admin.query('SELECT pg_log_standby_snapshot()');
    await db.query('UPDATE state SET id = id');
    await deliver(address);
    // Wakes the worker that synchronizes slots.
    await standbyAdmin.query('SELECT pg_reload_conf()');
    return promoted.value('SELECT synced AND NOT temporary FROM pg_replication_slots');
  });
  const table = (name: string) => ({
    catalog: { type: 'rest', uri: rest.uri } as const,
    name: [namespace, name],
  });
  return {
    ...{ db, address, promoted, table },
    ids: async (name: string, column = 'id') =>
      (await pyiceberg.rows(table(name))).map((row) => Number(row[column])).sort((a, b) => a - b),
    /** The standby gets all that is committed now, and nothing later. */
    async cutOff() {
      const lsn = await db.value('SELECT pg_current_wal_flush_lsn()::text');
      await waitFor(() => promoted.value('SELECT pg_last_wal_replay_lsn() >= $1', [lsn]));
      await standby.stop();
    },
    async promote() {
      await primary.crash();
      await standby.start();
      await standbyAdmin.query('SELECT pg_promote()');
    },
  };
}

test('a failover that lost changes is not forgotten by a restart', async () => {
  const { db, address, promoted, table, ids, cutOff, promote } = await startPair();
  await db.query('CREATE TABLE other (id int PRIMARY KEY)');
  await deliver(address);
  await cutOff();
  await change(db, 2);
  await deliver(address);
  await promote();

  // The open transaction holds up the new copy, while another table takes the pipeline past the lost LSNs.
  const writer = await promoted.connect();
  await writer.query('BEGIN; INSERT INTO state VALUES (4)');
  await change(promoted, 3);
  const relay = startCli(['run'], { db: address });
  await relay.waitForOutput(/Copying the table again/);
  await promoted.query('INSERT INTO other SELECT generate_series(1, 5000)');
  await relay.waitFor(async () => (await ids('other')).length === 5000);
  await relay.kill();
  await writer.query('COMMIT');

  expect(await deliver(address, 1)).toMatch(
    /Changes to public.log may be missing from the lake: .*gone back/,
  );
  await pyiceberg.expectEqual(table('state'), promoted, 'state');
  expect(await ids('state')).toEqual([1, 3, 4]);
  expect(await ids('log')).toEqual([1, 2]);
  expect(await ids('events', 'payload')).toEqual([1, 2, 3]);
});

test("a failover that lost only the relay's own records stops nothing and copies nothing", async () => {
  const { db, address, promoted, ids, cutOff, promote } = await startPair();
  await change(db, 2);
  await cutOff();
  // The lake's position then lies far beyond the next changes on the new timeline.
  await db.admin.query("SELECT pg_logical_emit_message(true, 'noise', repeat('x', 5000000))");
  await deliver(address);
  await promote();

  for (const id of [3, 4]) {
    await change(promoted, id);
    await deliverWithoutCopy(address);
  }
  for (const name of ['state', 'log']) expect(await ids(name)).toEqual([1, 2, 3, 4]);
  expect(await ids('events', 'payload')).toEqual([1, 2, 3, 4]);
});

test('a failover that lost only DDL copies the mirror again', async () => {
  const { db, address, promoted, table, cutOff, promote } = await startPair();
  await db.query('ALTER TABLE state ADD note text; UPDATE state SET note = id');
  await deliver(address);
  await cutOff();
  await db.query('ALTER TABLE state DROP note');
  await deliver(address);
  await promote();
  await deliver(address);
  await pyiceberg.expectEqual(table('state'), promoted, 'state');
});

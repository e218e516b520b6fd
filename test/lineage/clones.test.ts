import { expect, test } from 'vitest';
import { defer } from '../support/cleanup.js';
import { runCli, startCli } from '../support/cli.js';
import { startTcpProxy } from '../support/fault-proxy.js';
import { Login, startCluster } from '../support/postgres.js';
import { waitFor } from '../support/wait-for.js';
import {
  ageFiles,
  change,
  createSite,
  deliver,
  deliverWithoutCopy,
  diskImage,
  everywhere,
  filesIn,
  lakeIds,
  startStandby,
} from './site.js';

/** Runs the relay and the upkeep command on a database that must touch nothing. */
async function expectRefused(db: { url: string }, warehouse: string) {
  const files = ageFiles(warehouse);
  const output = await deliver(db, 1);
  for (const pipeline of ['p', 'o']) expect(output).toContain(`relay_take_over('${pipeline}')`);
  await runCli(['maintain'], { db });
  expect(filesIn(warehouse)).toEqual(files);
}

test('a clone writes and deletes nothing until it is told to take over', async () => {
  const { cluster, db, warehouse, at } = await createSite();
  await change(db, 1);
  await deliver(db);
  // Meant for the original, and so no consent for the clone.
  await db.query("SELECT tide.relay_take_over('p'), tide.relay_resync('o')");
  const clone = at(await startCluster({ copyOf: await diskImage(cluster) }));
  await change(clone, -1);
  await expectRefused(clone, warehouse);

  await change(db, 2);
  await deliverWithoutCopy(db);
  await expectRefused(clone, warehouse);

  await clone.query(`CREATE TABLE saved AS SELECT config FROM tide.relay_outbox_config WHERE name = 'p';
    SELECT tide.relay_delete('p')`);
  await clone.query("SELECT tide.relay_set_tables('p', '{state,log}', config) FROM saved");
  await expectRefused(clone, warehouse);
  expect(await lakeIds(db)).toEqual(everywhere([1, 2]));

  await clone.query("SELECT tide.relay_resync('p'), tide.relay_resync('o')");
  await deliver(clone);
  // The changelog keeps the original's history, and then gets the clone's rows as a copy.
  expect(await lakeIds(clone)).toEqual({ state: [-1, 1], log: [-1, 1, 1, 2], events: [-1, 1, 2] });

  await change(db, 3);
  await expectRefused(db, warehouse);
});

test('a clone that has the same address in another network is told by what the lake got meanwhile', async () => {
  const { cluster, db, warehouse, at, either } = await createSite();
  const copy = await startCluster();
  await copy.stop();
  await change(db, 0);
  await deliver(either(cluster, copy));
  await startCluster({ copyOf: await diskImage(cluster), port: copy.port });
  await change(db, 1);
  await deliver(either(cluster, copy));
  await change(at(copy), -1);
  await expectRefused(either(copy, cluster), warehouse);
});

test('a clone at the same address that starts on an idle lake stops once the original has written', async () => {
  const { cluster, db, at, either } = await createSite();
  const copy = await startCluster();
  await copy.stop();
  await change(db, 0);
  await deliver(either(cluster, copy));
  await startCluster({ copyOf: await diskImage(cluster), port: copy.port });
  const relay = startCli(['run'], { db: either(copy, cluster) });
  await relay.waitForOutput(/Streaming changes/);

  await change(db, 1);
  await deliver(either(cluster, copy));
  await change(at(copy), -1);
  for (const pipeline of ['p', 'o']) await relay.waitForOutput(new RegExp(`relay_take_over\\('${pipeline}'`));
  await change(db, 2);
  await deliverWithoutCopy(either(cluster, copy));
  expect(await lakeIds(db)).toEqual(everywhere([0, 1, 2]));
});

test('a copy of a stopped server is refused under another name, though it listens where the original did', async () => {
  const { cluster, db, warehouse, at } = await createSite();
  await change(db, 1);
  await deliver(db);
  const image = await diskImage(cluster, 'stop');
  await change(db, 2);
  await deliver(db);
  await cluster.stop();
  const copy = await startCluster({ copyOf: image, port: cluster.port });
  const proxy = await startTcpProxy(copy.port);
  defer(() => proxy.stop());
  await expectRefused(at(proxy), warehouse);
});

test('a clone is refused at an address by which the original was once reached', async () => {
  const { cluster, db, warehouse, at } = await createSite();
  const tunnel = await startTcpProxy(cluster.port);
  await change(db, 1);
  await deliver(at(tunnel));
  await tunnel.stop();
  await deliver(db);
  const image = await diskImage(cluster);
  await change(db, 2);
  await deliver(db);
  await expectRefused(at(await startCluster({ copyOf: image, port: tunnel.port })), warehouse);
});

test('a promoted clone that passes for a failover deletes nothing, and the original gets its lake back whole', async () => {
  const { cluster, db, warehouse, at, either } = await createSite();
  const standby = await startStandby(cluster);
  const [original, clone] = [either(cluster, standby), either(standby, cluster)];
  await change(db, 1);
  await deliver(original);
  const end = await db.value('SELECT pg_current_wal_flush_lsn()::text');
  await waitFor(() => at(standby).value('SELECT pg_last_wal_replay_lsn() >= $1', [end]));
  await new Login(standby.url).query('SELECT pg_promote()');
  await change(db, 2);
  await deliver(original);

  const files = ageFiles(warehouse);
  await change(at(standby), -1);
  for (const command of [['run', '--once'], ['maintain']]) await runCli(command, { db: clone });
  expect(Object.keys(filesIn(warehouse))).toEqual(expect.arrayContaining(Object.keys(files)));

  await db.query("SELECT tide.relay_take_over('p'), tide.relay_take_over('o')");
  await change(db, 3);
  await deliverWithoutCopy(original);
  expect(await lakeIds(db)).toEqual(everywhere([1, 2, 3]));
});

test('a new name or pooler for the same server needs nobody, also after a restart', async () => {
  const { cluster, db, at } = await createSite();
  for (const id of [1, 2]) {
    const proxy = await startTcpProxy(cluster.port);
    defer(() => proxy.stop());
    await change(db, id);
    await deliverWithoutCopy(at(proxy));
    await cluster.restart();
  }
  await cluster.crash();
  await cluster.start();
  await change(db, 3);
  await deliverWithoutCopy(db);
  expect(await lakeIds(db)).toEqual(everywhere([1, 2, 3]));
});

test('a server that has moved goes on without a copy once it is told to take over', async () => {
  const { cluster, db, warehouse, at } = await createSite();
  await change(db, 1);
  await cluster.stop();
  const moved = at(await startCluster({ copyOf: cluster.dataDir }));
  await expectRefused(moved, warehouse);
  await moved.query("SELECT tide.relay_take_over('p'), tide.relay_take_over('o')");
  await change(moved, 2);
  await deliverWithoutCopy(moved);
  expect(await lakeIds(moved)).toEqual(everywhere([1, 2]));
});

test.each([
  ['goes back with the built-in catalog', 100, { state: [1, 3], log: [1, 3], events: [1, 3] }],
  ['keeps what it has once the older files are gone', 1, { state: [1, 3], log: [1, 2], events: [1, 2, 3] }],
])('after a restore in place, the lake %s', async (_, snapshots, expected) => {
  const maintenance = { max_snapshots: snapshots, query_grace_seconds: 0 };
  const { cluster, db } = await createSite({ maintenance });
  await change(db, 1);
  await deliver(db);
  const image = await diskImage(cluster);
  await change(db, 2);
  await deliver(db);
  expect((await runCli(['maintain'], { db })).code).toBe(0);
  await cluster.stop();

  await startCluster({ copyOf: image, port: cluster.port });
  await change(db, 3);
  await deliver(db, snapshots === 1 ? 1 : 0);
  expect(await lakeIds(db)).toEqual(expected);
});

import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import type { CatalogConfig } from '../../../sinks/iceberg/catalogs/config.js';
import { encodeCall, struct, text } from '../../../sinks/iceberg/catalogs/hive/thrift-values.js';
import type { TableId } from '../../../src/lake/model/table-id.js';
import { catalogConformance } from '../../catalogs/conformance.js';
import {
  appending,
  connect,
  createOrders,
  failureOf,
  labels,
  metadataFiles,
} from '../../catalogs/fixtures.js';
import { defer, tempDir } from '../../support/cleanup.js';
import { startTcpProxy, type TcpFault } from '../../support/fault-proxy.js';
import { freePort } from '../../support/free-port.js';
import { startHiveMetastore } from '../../support/hive-metastore.js';
import { type CatalogRef, pyiceberg } from '../../support/outside/readers.js';
import { eventually, waitFor } from '../../support/wait-for.js';
import { createShop, expectDeposedCommitRejected, expectMirrorAndOutbox, watch } from './pipelines.js';

const QUICK_HEARTBEATS = { 'iceberg.hive.lock-heartbeat-interval-ms': 200 };

// PyIceberg looks tables up with a call that Hive 4.0.1 dropped. Its generated client has the successor.
beforeAll(() =>
  pyiceberg.script(`
def get_hive_table(self, client, database, name):
    from hive_metastore.ttypes import GetTableRequest
    return client.get_table_req(GetTableRequest(dbName=database, tblName=name)).table
from pyiceberg.catalog.hive import HiveCatalog
HiveCatalog._get_hive_table = get_hive_table
result = None`),
);

describe.each(['3.1.3', '4.0.1'] as const)('Hive Metastore %s', (version) => {
  let config: CatalogConfig;
  let proxied: CatalogConfig;
  let reader: CatalogRef;
  let proxy: Awaited<ReturnType<typeof startTcpProxy>>;

  beforeAll(async () => {
    const { uri, port } = await startHiveMetastore(version);
    proxy = await startTcpProxy(port);
    defer(() => proxy.stop());
    config = { catalog_type: 'hive', catalog_uri: uri, warehouse: tempDir() };
    proxied = {
      ...config,
      catalog_uri: `thrift://127.0.0.1:${proxy.port}`,
      catalog_properties: QUICK_HEARTBEATS,
    };
    reader = { type: 'hive', uri };
  });
  beforeEach(() => proxy.clear());

  /** Another engine's view of the metastore: PyIceberg's Thrift client. */
  const asAnotherEngine = <Result>(expression: string) =>
    pyiceberg.script<Result>(`
from hive_metastore.ttypes import *
from pyiceberg.catalog import load_catalog
hive = load_catalog("other", type="hive", uri="${reader.uri}")
with hive._client as client:
    result = ${expression}`);
  const locksOn = async ({ namespace }: Pick<TableId, 'namespace'>) => {
    const locks = await asAnotherEngine<[number, string][]>(
      '[[l.lockid, l.dbname] for l in client.show_locks(ShowLocksRequest()).locks]',
    );
    return locks.filter(([, database]) => database === namespace[0]).map(([lockId]) => lockId);
  };
  const lock = ({ namespace, name }: TableId) =>
    asAnotherEngine<number>(`client.lock(hive._create_lock_request("${namespace[0]}", "${name}")).lockid`);
  const unlock = (lockId: number) => asAnotherEngine(`client.unlock(UnlockRequest(${lockId}))`);

  /** Drops the connection once the metastore has acted. */
  const cutOnce =
    (hasActed: () => Promise<unknown[]>): TcpFault =>
    async ({ dropReplies, forward, cut }) => {
      dropReplies();
      forward();
      await waitFor(async () => (await hasActed()).length > 0);
      cut();
    };

  function keptBack(method: string) {
    let deliver!: () => void;
    const released = new Promise<void>((resolve) => (deliver = resolve));
    return { reached: proxy.inject(method, ({ forward }) => released.then(forward)).reached, deliver };
  }

  catalogConformance((context) => connect(config, context));

  test('PyIceberg reads a mirror and an outbox through it', () => expectMirrorAndOutbox(config, reader));

  test("the next address is tried, and with no warehouse the database's folder is used", async () => {
    const catalog_uri = `thrift://127.0.0.1:${await freePort()}, ${config.catalog_uri}`;
    const { id, metadata } = await createOrders(
      await connect({ catalog_type: 'hive', catalog_uri, catalog_properties: { ugi: 'etl:staff' } }),
    );
    expect(metadata.location).toMatch(`/warehouse/${id.namespace[0]}.db/orders`);
  });

  test('a commit or a lock whose reply is lost is found by looking', async () => {
    const table = await createOrders(await connect(config));
    const [catalog, observer] = [await connect(proxied), await connect(config)];
    proxy.inject(
      'Tideberg-',
      cutOnce(() => locksOn(table.id)),
    );
    expect(await failureOf(catalog.commit(appending(table, 'never')))).toMatchObject({ kind: 'unavailable' });
    expect(await locksOn(table.id)).toEqual([]);

    const rule = proxy.inject(
      'alter_table',
      cutOnce(() => labels(observer, table)),
    );
    await catalog.commit(appending(table, 'once'));
    expect([rule.hits, await labels(catalog, table), await locksOn(table.id)]).toEqual([1, ['once'], []]);
  });

  test('a commit that is cut off is in doubt, and keeps its metadata file', async () => {
    const catalog = await connect(proxied);
    const table = await createOrders(catalog);
    proxy.inject('alter_table', ({ cut }) => cut());
    expect(await failureOf(catalog.commit(appending(table, 'lost')))).toMatchObject({
      kind: 'unknown-outcome',
    });
    expect(await metadataFiles(table)).toHaveLength(2);
  });

  test('a denial is believed only once a look confirms it, as a listener may fail after the change', async () => {
    const catalog = await connect(proxied);
    const table = await createOrders(catalog);
    // A reply is laid out like a call. Field 2 is alter_table's MetaException.
    const denial = encodeCall('alter_table', { 2: struct({ 1: text('Not authorized to access topics') }) });
    proxy.inject('alter_table', ({ reply }) => reply(denial));
    expect(await failureOf(catalog.commit(appending(table, 'never')))).toMatchObject({ kind: 'denied' });
    expect(await metadataFiles(table)).toHaveLength(1);

    const rule = proxy.inject(
      'alter_table',
      ({ replaceReply, forward }) => (replaceReply(denial), forward()),
    );
    await catalog.commit(appending(table, 'once'));
    expect([rule.hits, await labels(await connect(config), table)]).toEqual([1, ['once']]);
  });

  test('an address that accepts connections and never answers is left for the next', async () => {
    const table = await createOrders(await connect(config));
    proxy.hold();
    const catalog = await connect({
      ...config,
      catalog_uri: `${proxied.catalog_uri},${config.catalog_uri}`,
      catalog_properties: { 'request-timeout-ms': 2000 },
    });
    expect(await catalog.load(table.id)).toMatchObject({ metadataLocation: table.metadataLocation });
  });

  test("another engine's lock is waited for and named, never broken, and our request is withdrawn", async () => {
    const table = await createOrders(await connect(config));
    const catalog = await connect({
      ...config,
      catalog_properties: { ...QUICK_HEARTBEATS, 'iceberg.hive.lock-timeout-ms': 1500 },
    });
    const theirs = await lock(table.id);
    expect((await failureOf(catalog.commit(appending(table, 'never')))).message).toContain(
      `lock ${theirs} of`,
    );
    expect(await locksOn(table.id)).toEqual([theirs]);

    const waiting = (await connect(config)).commit(appending(table, 'after'));
    await eventually(async () => expect(await locksOn(table.id)).toHaveLength(2));
    await unlock(theirs);
    await waiting;
    expect(await labels(catalog, table)).toEqual(['after']);
  });

  test('a writer that has lost its lock does not commit', async () => {
    const table = await createOrders(await connect(config));
    const fence = async () => void (await unlock((await locksOn(table.id))[0]!));
    const catalog = await connect(config, { fence });
    expect((await failureOf(catalog.commit(appending(table, 'never')))).message).toMatch(/lock was lost/);
    expect(await labels(catalog, table)).toEqual([]);
  });

  test('a relay that is killed holding a lock blocks nobody once it is back', async () => {
    const shop = await createShop(proxied, reader);
    const namespace = [shop.namespace];
    await shop.publish();
    // The second time its commit has landed, so the relay that follows has nothing to write.
    for (const [method, after] of [['create_table'], ['unlock', 'alter_table']]) {
      const stalled = new Promise<void>((resolve) => {
        const stall = () => void proxy.inject(method!, () => resolve());
        if (after) proxy.inject(after, ({ forward }) => (stall(), forward()));
        else stall();
      });
      const relay = shop.start();
      await relay.waitFor(watch({ reached: stalled }));
      await relay.kill();
      expect(await locksOn({ namespace })).toHaveLength(1);
    }
    await shop.runOnce();
    expect(await locksOn({ namespace })).toEqual([]);
    await shop.expectEachMessageOnce();
  });

  // Hive 3.1.3 cannot make a change conditional, so nothing can stop a request that is already on its way.
  if (version !== '3.1.3') {
    test("a suspended relay's commit is rejected once another has taken over", async () => {
      const shop = await createShop(proxied, reader);
      await expectDeposedCommitRejected(shop, () => {
        const { reached, deliver } = keptBack('alter_table');
        return { reached, deliver: async () => deliver() };
      });
    });
  }
});

test('Hive 4 on its stock Derby schema, which cannot make a change conditional, takes commits', async () => {
  const { uri } = await startHiveMetastore('4.0.1', { stockSchema: true });
  const catalog = await connect({ catalog_type: 'hive', catalog_uri: uri, warehouse: tempDir() });
  const table = await createOrders(catalog);
  await catalog.commit(appending(await catalog.commit(appending(table, 'a')), 'b'));
  expect(await failureOf(catalog.commit(appending(table, 'stale')))).toMatchObject({ kind: 'conflict' });
  expect(await labels(catalog, table)).toEqual(['a', 'b']);
});

test('a server that never answers is given up on', async () => {
  const silent = createServer((socket) => socket.resume().on('error', () => {}));
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  defer(() => silent.close());
  const catalog_uri = `thrift://127.0.0.1:${(silent.address() as AddressInfo).port}`;
  const catalog = await connect({
    catalog_type: 'hive',
    catalog_uri,
    catalog_properties: { 'request-timeout-ms': 50 },
  });
  expect((await failureOf(catalog.load({ namespace: ['a'], name: 'b' }))).message).toMatch(
    /no answer within 50 ms/,
  );
});

test('a wrong address names catalog_uri', async () => {
  const catalog = await connect({
    catalog_type: 'hive',
    catalog_uri: `thrift://127.0.0.1:${await freePort()}`,
  });
  const { message, remedy } = await failureOf(catalog.load({ namespace: ['a'], name: 'b' }));
  expect(message).toMatch(/^Catalog not found at thrift:/);
  expect(remedy).toContain('catalog_uri');
});

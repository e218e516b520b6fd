import { beforeAll, beforeEach, expect, test } from 'vitest';
import type { CatalogConfig } from '../../../sinks/iceberg/catalogs/config.js';
import {
  appending,
  connect,
  createOrders,
  failureOf,
  labels,
  ORDERS,
  uniqueNamespace,
} from '../../catalogs/fixtures.js';
import { defer } from '../../support/cleanup.js';
import {
  cut,
  type Fault,
  forwardThen,
  type Match,
  reject,
  resend,
  startHttpProxy,
} from '../../support/fault-proxy.js';
import { freePort } from '../../support/free-port.js';
import type { CatalogRef } from '../../support/outside/readers.js';
import { createShop, expectDeposedCommitRejected, expectOnceThroughFaults } from './pipelines.js';

export type HttpProxy = Awaited<ReturnType<typeof startHttpProxy>>;

export async function proxyBefore(target: string): Promise<HttpProxy> {
  const proxy = await startHttpProxy(target);
  defer(() => proxy.stop());
  return proxy;
}

/** Keeps a request back, and passes it on when told to, however long its client has been gone. */
function keptBack(proxy: HttpProxy, match: Match, meanwhile?: Fault) {
  let deliver: () => Promise<unknown>;
  const { reached } = proxy.inject(match, (request, forward) => {
    if (meanwhile) return ((deliver = forward), meanwhile(request, forward));
    return new Promise((resolve) => (deliver = () => forward().then(resolve)));
  });
  return { reached, deliver: () => deliver() };
}

/** What a catalog behind HTTP must make of lost, doubled and late requests. */
export function httpFaults(
  setup: () => { config: CatalogConfig; reader: CatalogRef },
  isCreate: Match,
  isCommit: Match,
) {
  let proxy: HttpProxy;
  let config: CatalogConfig;

  beforeAll(async () => {
    proxy = await proxyBefore(setup().config.catalog_uri!);
    config = { ...setup().config, catalog_uri: proxy.url };
  });
  beforeEach(() => proxy.clear());

  const afterLanding = Object.entries({
    ...Object.fromEntries([500, 502, 503, 504].map((status) => [status, forwardThen(reject(status))])),
    'a reset': forwardThen(cut),
    'a conflict with its own second delivery': resend,
  });

  test.each(afterLanding)('a commit that lands but is answered with %s succeeds', async (_, fault) => {
    const catalog = await connect(config);
    const table = await createOrders(catalog);
    const rule = proxy.inject(isCommit, fault);
    await catalog.commit(appending(table, 'once'));
    expect(rule.hits).toBe(1);
    expect(await labels(await connect(config), table)).toEqual(['once']);
  });

  test('a commit that times out is in doubt, and is whole when it lands late', async () => {
    const table = await createOrders(await connect(config));
    const catalog = await connect({ ...config, catalog_properties: { 'request-timeout-ms': 2000 } });
    const late = keptBack(proxy, isCommit);
    expect(await failureOf(catalog.commit(appending(table, 'late')))).toMatchObject({
      kind: 'unknown-outcome',
    });
    await late.deliver();
    expect(await labels(await connect(config), table)).toEqual(['late']);
  });

  test('a conflict is not believed while the table cannot be looked at', async () => {
    const catalog = await connect(config);
    const table = await createOrders(catalog);
    proxy.inject(
      isCommit,
      forwardThen((_, forward) => (proxy.inject(/./, reject(502), Infinity), forward())),
    );
    expect(await failureOf(catalog.commit(appending(table, 'once')))).toMatchObject({
      kind: 'unknown-outcome',
    });
    proxy.clear();
    expect(await labels(await connect(config), table)).toEqual(['once']);
  });

  test('a table whose creation was delivered twice stays readable', async () => {
    const catalog = await connect(config);
    const id = catalog.identify(uniqueNamespace(), 'orders');
    const rule = proxy.inject(isCreate, resend);
    await catalog.create(id, ORDERS).catch((error) => expect(error.kind).toBe('conflict'));
    expect(rule.hits).toBe(1);
    expect(await (await connect(config)).load(id)).toBeDefined();
  });

  test('a wrong address, or another server at it, names catalog_uri', async () => {
    proxy.inject(/./, reject(404, '<html>Not Found</html>'), Infinity);
    for (const catalog_uri of [`http://127.0.0.1:${await freePort()}`, proxy.url]) {
      const load = connect({ ...config, catalog_uri }).then((catalog) =>
        catalog.load({ namespace: ['a'], name: 'b' }),
      );
      const { message, remedy } = await failureOf(load);
      expect(message).toMatch(/^Catalog not found at http:\/\/127\.0\.0\.1:/);
      expect(remedy).toContain('catalog_uri');
    }
  });

  test('the relay delivers each message once, whatever becomes of its commits', async () => {
    await expectOnceThroughFaults(await createShop(config, setup().reader), [
      () => proxy.inject(isCreate, forwardThen(reject(503))),
      () => proxy.inject(isCommit, forwardThen(cut)),
      () => proxy.inject(isCommit, resend),
      () => proxy.inject(isCommit, reject(502)),
      () => {
        // The first try lands after the relay has looked for it in vain, just ahead of the second.
        const late = keptBack(proxy, isCommit, reject(504));
        return proxy.inject(isCommit, (_, forward) => late.deliver().then(() => forward()));
      },
    ]);
  });

  test("a suspended relay's commit is rejected once another has taken over", async () => {
    await expectDeposedCommitRejected(await createShop(config, setup().reader), () =>
      keptBack(proxy, isCommit),
    );
  });
}

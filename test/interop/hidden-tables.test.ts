import { beforeAll, expect, test } from 'vitest';
import { uniqueNamespace } from '../catalogs/fixtures.js';
import { change, createSite, deliver, deliverWithoutCopy } from '../lineage/site.js';
import { defer } from '../support/cleanup.js';
import { startCli } from '../support/cli.js';
import { reject, startHttpProxy } from '../support/fault-proxy.js';
import { pyiceberg } from '../support/outside/readers.js';
import { startRestCatalog } from '../support/rest-catalog.js';

let rest: Awaited<ReturnType<typeof startRestCatalog>>;
beforeAll(async () => void (rest = await startRestCatalog()));

const NO_SUCH_TABLE = reject(
  404,
  JSON.stringify({
    error: { type: 'NoSuchTableException', message: 'Table not found or forbidden', code: 404 },
  }),
  { 'content-type': 'application/json' },
);

async function siteBehindProxy() {
  const proxy = await startHttpProxy(rest.uri);
  defer(() => proxy.stop());
  const namespace = uniqueNamespace();
  const config = { catalog_type: 'rest', catalog_uri: proxy.url, warehouse: rest.warehouse, namespace };
  const { db } = await createSite(config);
  const ids = async (name: string, column = 'id') => {
    const rows = await pyiceberg.rows({ catalog: { type: 'rest', uri: rest.uri }, name: [namespace, name] });
    return rows.map((row) => Number(row[column])).sort((a, b) => a - b);
  };
  const lake = async () => [await ids('state'), await ids('log'), await ids('events', 'payload')];
  return { db, proxy, namespace, lake };
}

test.each([
  ['every request', /\/namespaces|\/transactions/],
  ['reads and commits, but not creation', /\/tables\/|\/transactions/],
])('a catalog that answers 404 to %s for a while loses nothing and causes no copy', async (_, requests) => {
  const { db, proxy, lake } = await siteBehindProxy();
  const relay = startCli(['run'], { db });
  const delivered = () =>
    relay.waitFor(() => db.value("SELECT tide.relay_wait('p', '1s') AND tide.relay_wait('o', '1s')"));
  await change(db, 1);
  await delivered();

  proxy.inject(requests, NO_SUCH_TABLE, Infinity);
  await change(db, 2);
  // By then the pipeline has opened its tables again, and has tried to create them.
  const failures = () =>
    relay.logs().filter(({ pipeline, msg }) => pipeline === 'p' && /not found/.test(String(msg)));
  await relay.waitFor(() => failures().length >= 4);
  await change(db, 3);
  await relay.stop();
  const outputs = [relay.output, await deliver(db, 1)];
  proxy.clear();
  outputs.push(await deliver(db));

  expect(await lake()).toEqual(Array(3).fill([1, 2, 3]));
  expect(outputs.join()).not.toContain('Copying');
});

test('tables that really were dropped are filled again', async () => {
  const { db, namespace, lake } = await siteBehindProxy();
  await change(db, 1);
  await deliver(db);
  for (const name of ['state', 'log', 'events'])
    await fetch(`${rest.uri}/v1/namespaces/${namespace}/tables/${name}`, { method: 'DELETE' });
  await change(db, 2);
  await deliver(db);
  expect(await lake()).toEqual(Array(3).fill([1, 2]));
});

test('a 400 that is no refusal of the request causes no copy', async () => {
  const { db, proxy, lake } = await siteBehindProxy();
  const timeout = reject(400, '{"message":"Timed out"}', { 'x-amzn-errortype': 'OperationTimeoutException' });
  const rules = [/^GET.*tables\/state/, /^POST/].map((requests) => proxy.inject(requests, timeout));
  await change(db, 1);
  await deliverWithoutCopy(db);
  await Promise.all(rules.map(({ reached }) => reached));
  expect(await lake()).toEqual(Array(3).fill([1]));
});

import { expect, test } from 'vitest';
import type { CatalogConfig } from '../../../sinks/iceberg/catalogs/config.js';
import {
  appending,
  connect,
  createOrders,
  failureOf,
  labels,
  uniqueNamespace,
} from '../../catalogs/fixtures.js';
import { runCliOk } from '../../support/cli.js';
import { forwardThen, type Match, reject, type Reply } from '../../support/fault-proxy.js';
import { glueError } from '../../support/glue.js';
import { createDatabase } from '../../support/postgres.js';
import { type HttpProxy, proxyBefore } from './http-faults.js';

const TABLES = 8;

/** Refuses what goes beyond a rate, by a token bucket that holds two requests. */
function limitRate(proxy: HttpProxy, perSecond: number, refusal: Reply) {
  let [tokens, filledAt] = [2, performance.now()];
  const isOverRate = () => {
    const now = performance.now();
    [tokens, filledAt] = [Math.min(2, tokens + ((now - filledAt) * perSecond) / 1000), now];
    if (tokens < 1) return true;
    tokens--;
    return false;
  };
  return proxy.inject(isOverRate, () => refusal, Infinity);
}

/** What a catalog behind HTTP must make of being told to slow down. */
export function throttling(setup: () => CatalogConfig, isCommit: Match): void {
  async function proxied(catalog_properties = {}) {
    const proxy = await proxyBefore(setup().catalog_uri!);
    return { proxy, config: { ...setup(), catalog_uri: proxy.url, catalog_properties } };
  }

  test.each([
    ['429', { status: 429 }],
    ['503', { status: 503 }],
    ["AWS's 400", glueError(400, 'ThrottlingException')],
  ])('a load and a commit wait out %s', async (_, refusal) => {
    const { proxy, config } = await proxied();
    const catalog = await connect(config);
    const table = await createOrders(catalog);
    const commits = proxy.inject(isCommit, () => refusal, 3);
    await catalog.commit(appending(table, 'once'));
    const loads = proxy.inject(/./, () => refusal, 3);
    expect(await labels(catalog, table)).toEqual(['once']);
    expect([commits.hits, loads.hits]).toEqual([3, 3]);
  });

  test('Retry-After holds back every client of the catalog in the process', async () => {
    const { proxy, config } = await proxied();
    const [first, second] = [await connect(config), await connect(config)];
    const table = await createOrders(first);
    const arrivals: number[] = [];
    let others: Promise<unknown> | undefined;
    proxy.inject(/./, () => (arrivals.push(Date.now()), { status: 429, headers: { 'retry-after': '1' } }));
    proxy.inject(/./, () => {
      arrivals.push(Date.now());
      others = new Promise((resolve) => setTimeout(resolve, 200)).then(() => second.load(table.id));
      return { status: 429, headers: { 'retry-after': '1' } };
    });
    proxy.inject(/./, (_, forward) => (arrivals.push(Date.now()), forward()), Infinity);
    await first.load(table.id);
    await others;
    expect(arrivals[1]! - arrivals[0]!).toBeGreaterThan(900);
    expect(Math.min(...arrivals.slice(2)) - arrivals[1]!).toBeGreaterThan(900);
  });

  test('a catalog that admits nothing is reported as busy', async () => {
    const { proxy, config } = await proxied();
    const table = await createOrders(await connect(config));
    proxy.inject(/./, () => glueError(400, 'ThrottlingException'), Infinity);
    const impatient = connect({ ...config, catalog_properties: { 'request-timeout-ms': 1000 } });
    expect(await failureOf(impatient.then((catalog) => catalog.load(table.id)))).toMatchObject({
      kind: 'unavailable',
      message: expect.stringMatching(/is busy: .*ThrottlingException/),
    });
  });

  test('a refusal after a 503 does not prove that the commit failed', async () => {
    const { proxy, config } = await proxied();
    const catalog = await connect(config);
    const table = await createOrders(catalog);
    proxy.inject(isCommit, forwardThen(reject(503)));
    proxy.inject(isCommit, () => glueError(403, 'AccessDeniedException'), Infinity);
    await catalog.commit(appending(table, 'once'));
    expect(await labels(await connect(config), table)).toEqual(['once']);
  });

  test('many tables start and stream under a rate limit, with no restart and no second copy', async () => {
    const { proxy, config } = await proxied();
    const db = await createDatabase();
    const names = Array.from({ length: TABLES }, (_, index) => `t${index}`);
    const insert = (id: number) =>
      db.query(names.map((name) => `INSERT INTO ${name} VALUES (${id})`).join(';'));
    await db.query(names.map((name) => `CREATE TABLE ${name} (id int PRIMARY KEY)`).join(';'));
    await insert(1);
    await runCliOk(['init'], { db });
    const namespace = uniqueNamespace();
    await db.query("SELECT tide.relay_set_tables('all', '{public.*}', $1)", [{ ...config, namespace }]);
    const limit = limitRate(proxy, 25, glueError(400, 'ThrottlingException'));

    const copied = await runCliOk(['run', '--once'], { db });
    await insert(2);
    const output = copied.output + (await runCliOk(['run', '--once'], { db })).output;
    expect(limit.hits).toBeGreaterThan(0);
    expect(output.match(/"Copying"/g)).toHaveLength(TABLES);
    expect(output).not.toContain('"error"');
    const catalog = await connect(setup());
    for (const name of names) {
      const { snapshots } = (await catalog.load(catalog.identify(namespace, name)))!.metadata;
      expect(snapshots.at(-1)!.summary['total-records']).toBe('2');
    }
  });
}

import { expect, test } from 'vitest';
import type { CatalogConfig } from '../../../sinks/iceberg/catalogs/config.js';
import { appending, connect, createOrders, failureOf, labels, ORDERS } from '../../catalogs/fixtures.js';
import type { Reply } from '../../support/fault-proxy.js';
import { proxyBefore } from './http-faults.js';
import { CREDENTIAL, grantWithTables, Issuer, json, requireOAuth, vendKeys } from './rest-gateway.js';

const refusal = (code: number, type: string, message: string) =>
  json({ error: { type, message, code } }, code);
const NO_SUCH_TABLE = refusal(404, 'NoSuchTableException', 'Table does not exist: a.b');

const STRAY_REPLIES: Record<string, Reply> = {
  'an empty 200': { status: 200 },
  'a 204': { status: 204 },
  'a page with 200': { status: 200, body: '<html>Sign in</html>' },
  "another service's JSON": json({ status: 'ok' }),
  'half of the JSON': { status: 200, body: '{"metadata-location": "s3://my-lake/a", "metadata": {"form' },
  'a page with 400': { status: 400, body: '<html>Bad Request</html>' },
  'an unknown 4xx': refusal(418, 'Teapot', 'Short and stout'),
  "a gateway's JSON 404": json({ error: { message: 'Route /v1/namespaces/a/tables/b not found' } }, 404),
  'a 404 for the warehouse': refusal(404, 'NoSuchWarehouseException', 'Warehouse not found'),
  'a 404 for the metadata file': refusal(404, 'NotFoundException', 'Location does not exist: s3://a/table/b'),
};

/** Which replies of a REST catalog prove something, and which only show that it cannot be reached. */
export function restReplies(setup: () => { config: CatalogConfig; storeEndpoint: string }): void {
  async function gateway(catalog_properties = {}) {
    const proxy = await proxyBefore(setup().config.catalog_uri!);
    const keyless = { catalog_type: 'rest', catalog_uri: proxy.url, catalog_properties } as const;
    return { proxy, keyless, config: { ...setup().config, ...keyless } };
  }

  test.each(Object.entries(STRAY_REPLIES))('%s proves nothing about a table or a write', async (_, reply) => {
    const { proxy, config } = await gateway();
    const catalog = await connect(config);
    const [table, other] = [await createOrders(catalog), await createOrders(catalog)];
    const writes = proxy.inject(/^POST/, () => reply, Infinity);
    const failures = [
      await failureOf(catalog.commit(appending(table, 'a'))),
      await failureOf(catalog.commitAll!([appending(table, 'a'), appending(other, 'a')])),
      await failureOf(catalog.create({ ...table.id, name: 'new' }, ORDERS)),
    ];
    expect(failures.map(({ kind }) => kind)).toEqual(Array(3).fill('unknown-outcome'));
    writes.remove();
    proxy.inject(/^GET/, () => reply, Infinity);
    expect(await failureOf(catalog.load(table.id))).toMatchObject({ kind: 'unavailable' });
  });

  test.each([
    NO_SUCH_TABLE,
    refusal(404, 'NoSuchNamespaceException', 'No'),
    refusal(404, 'TableNotFound', 'Error getting tabular from catalog'),
    refusal(404, 'no_such_table', 'The specified table does not exist.'),
    json({ error: { code: 404, message: 'Table projects/p/tables/t not found', status: 'NOT_FOUND' } }, 404),
  ])('$body says that there is no table', async (reply) => {
    const { proxy, config } = await gateway();
    const catalog = await connect(config);
    proxy.inject(/./, () => reply);
    expect(await catalog.load({ namespace: ['a'], name: 'b' })).toBeUndefined();
  });

  test.each([
    ['unavailable', NO_SUCH_TABLE],
    ['denied', refusal(403, 'ForbiddenException', 'No')],
    ['denied', { status: 400, headers: { 'x-amzn-errortype': 'ExpiredTokenException' } }],
  ])('creating a table fails as %s while everything is answered with %j', async (kind, reply) => {
    const { proxy, config } = await gateway();
    const catalog = await connect(config);
    proxy.inject(/./, () => reply, Infinity);
    const failure = await failureOf(catalog.create({ namespace: ['a', 'b'], name: 'c' }, ORDERS));
    expect(failure).toMatchObject({ kind, remedy: expect.stringContaining('user') });
  });

  test('a transaction that is refused half way is in doubt', async () => {
    const { proxy, config } = await gateway();
    const catalog = await connect(config);
    const commits = [
      appending(await createOrders(catalog), 'a'),
      appending(await createOrders(catalog), 'b'),
    ];
    proxy.inject(/transactions/, async () => (await catalog.commit(commits[0]!), NO_SUCH_TABLE));
    expect(await failureOf(catalog.commitAll!(commits))).toMatchObject({ kind: 'unknown-outcome' });
  });

  test('a throttled token endpoint is waited for', async () => {
    const { proxy, config } = await gateway({ credential: CREDENTIAL });
    const throttled = { status: 400, headers: { 'x-amzn-errortype': 'TooManyRequestsException' } };
    proxy.inject(/oauth/, () => throttled, 4);
    requireOAuth(proxy, new Issuer(3_600_000));
    const catalog = await connect(config);
    expect(await labels(catalog, await createOrders(catalog))).toEqual([]);
  });

  test("a throttled credentials endpoint is waited for, and its 404 is not a file's", async () => {
    const { proxy, keyless } = await gateway();
    const keys = new Issuer(3_600_000);
    const endpoints = ['GET /v1/{prefix}/namespaces/{namespace}/tables/{table}/credentials'];
    proxy.inject(/config/, () => json({ defaults: {}, overrides: {}, endpoints }));
    let isHidden = false;
    proxy.inject(
      () => isHidden,
      () => NO_SUCH_TABLE,
      Infinity,
    );
    proxy.inject(/credentials$/, () => ({ status: 429 }), 4);
    vendKeys(proxy, await proxyBefore(setup().storeEndpoint), keys);
    const { store, metadataLocation } = await createOrders(await connect(keyless));
    keys.revokeAll();
    await store.read(metadataLocation);
    expect(proxy.requests.at(-1)).toMatchObject({ path: expect.stringMatching(/credentials$/), status: 200 });

    keys.revokeAll();
    isHidden = true;
    expect(await failureOf(store.read(metadataLocation))).toMatchObject({ kind: 'unavailable' });
  });

  test("a throttled signer is waited for, and its refusal is not a file's or the table's", async () => {
    const { proxy, keyless } = await gateway();
    const lent = { 's3.endpoint': setup().storeEndpoint, 'client.region': 'us-east-1' };
    grantWithTables(proxy, () => ({ config: { 's3.remote-signing-enabled': 'true', ...lent } }));
    const { store, metadata } = await createOrders(await connect(keyless));
    const file = `${metadata.location}/data/a`;
    const Authorization = ['AWS4-HMAC-SHA256 Credential=remote/20300101/us-east-1/s3/aws4_request'];
    proxy.inject(/sign$/, () => ({ status: 429 }), 4);
    proxy.inject(/sign$/, ({ body }) =>
      json({ uri: JSON.parse(String(body)).uri, headers: { Authorization } }),
    );
    await store.write(file, Buffer.from('rows'));

    for (const reply of [NO_SUCH_TABLE, refusal(400, 'BadRequestException', 'No')]) {
      proxy.inject(/sign$/, () => reply);
      expect(await failureOf(store.read(file))).toMatchObject({ kind: 'unavailable' });
    }
  });
}

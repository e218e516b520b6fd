import { writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import type { CatalogConfig } from '../../../sinks/iceberg/catalogs/config.js';
import { catalogConformance, transactionConformance } from '../../catalogs/conformance.js';
import { connect } from '../../catalogs/fixtures.js';
import { tempDir } from '../../support/cleanup.js';
import { runCliOk, startCli } from '../../support/cli.js';
import { cut, reject } from '../../support/fault-proxy.js';
import { startMoto } from '../../support/moto.js';
import { type CatalogRef, pyiceberg } from '../../support/outside/readers.js';
import { createDatabase } from '../../support/postgres.js';
import { startRestCatalog } from '../../support/rest-catalog.js';
import { httpFaults, proxyBefore } from './http-faults.js';
import { createShop, expectMirrorAndOutbox } from './pipelines.js';
import { CREDENTIAL, Issuer, requireOAuth, vendKeys } from './rest-gateway.js';
import { restProtocol } from './rest-protocol.js';
import { restReplies } from './rest-replies.js';
import { throttling } from './throttling.js';

let moto: Awaited<ReturnType<typeof startMoto>>;
let config: CatalogConfig;
let reader: CatalogRef;

beforeAll(async () => {
  moto = await startMoto();
  const warehouse = `${await moto.createBucket('my-lake')}/warehouse`;
  const { uri } = await startRestCatalog(warehouse, moto.properties);
  config = { ...moto.config, catalog_type: 'rest', catalog_uri: uri, warehouse };
  reader = { type: 'rest', uri, properties: moto.properties };
});

describe('conformance', () => {
  catalogConformance((context) => connect(config, context));
  transactionConformance(() => connect(config));
});
describe('protocol', () => restProtocol(() => ({ config, storeEndpoint: moto.endpoint })));
describe('replies', () => restReplies(() => ({ config, storeEndpoint: moto.endpoint })));
describe('throttling', () => throttling(() => config, /^POST .*\/tables\/[^/]+$/));
describe('faults', () =>
  httpFaults(() => ({ config, reader }), /^POST .*\/tables$/, /^POST .*\/tables\/[^/]+$/));

test('PyIceberg reads a mirror and an outbox through the catalog', () =>
  expectMirrorAndOutbox(config, reader));

test("pg_tide's examples work as typed", async () => {
  const db = await createDatabase();
  const relay = startCli(['--postgres-url', db.url], {
    env: { ...moto.env, ICEBERG_CATALOG_URI: config.catalog_uri },
  });
  await runCliOk(['init'], { db });
  await db.query(`
    SELECT tide.outbox_create('events');
    SELECT tide.relay_set_outbox('events-to-iceberg', 'events', 'iceberg-relay', '{
      "sink_type": "iceberg", "catalog_type": "rest", "catalog_uri": "\${env:ICEBERG_CATALOG_URI}",
      "warehouse": "s3://my-lake/warehouse", "namespace": "analytics", "table": "events", "batch_size": 1000
    }'::jsonb);
    SELECT tide.outbox_publish('events', '{"id": 7}', '{}');`);
  const debezium = {
    sink_type: 'iceberg',
    wire_format: 'debezium',
    catalog_type: 'rest',
    catalog_uri: config.catalog_uri,
    namespace: 'cdc',
    table: 'orders',
  };
  await db.query("SELECT tide.outbox_create('orders')");
  await db.query("SELECT tide.relay_set_outbox('orders-cdc', 'orders', 'iceberg-relay', $1)", [debezium]);
  await db.query(
    `SELECT tide.outbox_publish('orders', '{"op": "c", "before": null, "after": {"id": 8}}', '{}')`,
  );
  await relay.waitFor(() =>
    db.value('SELECT bool_and(pending_messages = 0) FROM tide.relay_pipeline_status'),
  );

  const events = await pyiceberg.rows({ catalog: reader, name: ['analytics', 'events'] });
  expect(events).toMatchObject([{ dedup_key: 'outbox_events:1:0', payload: '{"id": 7}' }]);
  expect(await pyiceberg.rows({ catalog: reader, name: ['cdc', 'orders'] })).toHaveLength(1);
});

test('one relay outlives its tokens and its lent keys, busy or idle', async () => {
  const [catalog, store] = [await proxyBefore(config.catalog_uri!), await proxyBefore(moto.endpoint)];
  const [tokens, keys] = [new Issuer(3000), new Issuer(3000)];
  requireOAuth(catalog, tokens, 419);
  vendKeys(catalog, store, keys);
  const shop = await createShop(
    { catalog_type: 'rest', catalog_uri: catalog.url, catalog_properties: { credential: CREDENTIAL } },
    reader,
  );
  const relay = shop.start();
  const allExpired = () =>
    [...tokens.issued.values(), ...keys.issued.values()].every((end) => end < Date.now());
  const uploadOutlastsKeys = () =>
    store.inject(/^PUT .*parquet/, (request, forward) => {
      keys.revokeAll();
      return reject(400, '<Error><Code>ExpiredToken</Code></Error>')(request, forward);
    });
  for (const before of [
    () => {},
    () => relay.waitFor(allExpired),
    () => tokens.revokeAll(),
    uploadOutlastsKeys,
  ]) {
    await before();
    await shop.publish();
    await relay.waitFor(shop.isDelivered);
  }
  await shop.expectEachMessageOnce();
  for (const secret of [CREDENTIAL, ...tokens.issued.keys(), ...keys.issued.keys()])
    expect(relay.output).not.toContain(secret);
});

test('a pipeline says what is wrong, waits, and resumes by itself', async () => {
  const [catalog, store] = [await proxyBefore(config.catalog_uri!), await proxyBefore(moto.endpoint)];
  const secretFile = join(tempDir(), 'credential');
  await writeFile(secretFile, 'relay:Wrong-Secret-2\n');
  const outage = catalog.inject(/./, cut, Infinity);
  requireOAuth(catalog, new Issuer(3_600_000));
  const denial = store.inject(/^PUT/, reject(403, '<Error><Code>AccessDenied</Code></Error>'), Infinity);
  const catalog_properties = { credential: `\${file:${secretFile}}` };
  const shop = await createShop(
    { ...config, catalog_uri: catalog.url, s3_endpoint: store.url, catalog_properties },
    reader,
  );
  await shop.publish();
  const relay = shop.start({ TIDEBERG_SECRETS_DIR: dirname(secretFile) });

  for (const [error, setting, mend] of [
    [/^Catalog not found/, 'catalog_uri', () => outage.remove()],
    [/^Access denied to the catalog/, 'credential', () => writeFile(secretFile, CREDENTIAL)],
    [/^Access denied to storage/, 's3_', () => denial.remove()],
  ] as const) {
    const status = async () =>
      (await shop.db.rows('SELECT last_error, remedy FROM tide.relay_pipeline_status'))[0]!;
    const shown = await relay.waitFor(async () => [await status()].find((row) => error.test(row.last_error)));
    expect(shown.remedy).toContain(setting);
    await mend();
  }
  await relay.waitFor(shop.isDelivered);
  await shop.expectEachMessageOnce();
  expect(await shop.db.value('SELECT count(*)::int FROM tide.relay_dlq')).toBe(0);
  expect(relay.output).not.toContain('Wrong-Secret-2');
});

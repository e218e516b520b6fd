import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { CreateTableCommand, GetTableCommand, GlueClient, UpdateTableCommand } from '@aws-sdk/client-glue';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import type { CatalogConfig } from '../../../sinks/iceberg/catalogs/config.js';
import { catalogConformance } from '../../catalogs/conformance.js';
import { appending, connect, createOrders, failureOf, labels } from '../../catalogs/fixtures.js';
import { defer, tempDir } from '../../support/cleanup.js';
import { runCli } from '../../support/cli.js';
import { glueCall, glueError, startVersionedGlue } from '../../support/glue.js';
import { startMoto } from '../../support/moto.js';
import { type CatalogRef, pyiceberg } from '../../support/outside/readers.js';
import { httpFaults, proxyBefore } from './http-faults.js';
import { createShop, expectMirrorAndOutbox } from './pipelines.js';
import { throttling } from './throttling.js';

let config: CatalogConfig;
let reader: CatalogRef;
let glue: GlueClient;

beforeAll(async () => {
  const moto = await startMoto();
  const endpoint = await startVersionedGlue(moto.endpoint);
  const warehouse = `${await moto.createBucket('lake')}/warehouse`;
  config = { ...moto.config, catalog_type: 'glue', catalog_uri: endpoint, warehouse };
  const {
    s3_region: region,
    s3_access_key_id: accessKeyId,
    s3_secret_access_key: secretAccessKey,
  } = moto.config;
  const keys = {
    'glue.region': region,
    'glue.access-key-id': accessKeyId,
    'glue.secret-access-key': secretAccessKey,
  };
  reader = { type: 'glue', properties: { ...moto.properties, ...keys, 'glue.endpoint': endpoint } };
  glue = new GlueClient({ endpoint, region, credentials: { accessKeyId, secretAccessKey } });
  defer(() => glue.destroy());
});

catalogConformance((context) => connect(config, context));
httpFaults(() => ({ config, reader }), glueCall('CreateTable'), glueCall('UpdateTable'));
describe('throttling', () => throttling(() => config, glueCall('UpdateTable')));

test('PyIceberg reads a mirror and an outbox through Glue', () => expectMirrorAndOutbox(config, reader));

test("an update archives no version, lists Athena's columns, and keeps what others have set", async () => {
  const proxy = await proxyBefore(config.catalog_uri!);
  const catalog = await connect({ ...config, catalog_uri: proxy.url });
  const table = await createOrders(catalog);
  const DatabaseName = table.id.namespace[0];
  const get = async () => (await glue.send(new GetTableCommand({ DatabaseName, Name: 'orders' }))).Table!;
  const { Parameters, StorageDescriptor } = await get();
  const TableInput = {
    Name: 'orders',
    Description: 'Sales',
    Parameters: { ...Parameters, team: 'bi' },
    StorageDescriptor,
  };
  await glue.send(new UpdateTableCommand({ DatabaseName, TableInput }));

  let sent;
  proxy.inject(
    glueCall('UpdateTable'),
    (request, forward) => ((sent = JSON.parse(String(request.body))), forward()),
  );
  const { metadataLocation } = await catalog.commit(appending(table, 'a'));
  expect(sent).toMatchObject({ SkipArchive: true, VersionId: expect.any(String) });
  const after = await get();
  expect(after).toMatchObject({ Description: 'Sales', TableType: 'EXTERNAL_TABLE', PartitionKeys: [] });
  expect(after.Parameters).toEqual({
    team: 'bi',
    table_type: 'ICEBERG',
    metadata_location: metadataLocation,
    previous_metadata_location: table.metadataLocation,
  });
  const columns = after.StorageDescriptor!.Columns!.map(
    (c) => `${c.Parameters!['iceberg.field.id']} ${c.Name} ${c.Type}`,
  );
  expect(columns).toEqual([
    '1 id bigint',
    '2 tags array<string>',
    '3 total decimal(12,2)',
    '4 placed_at timestamp',
  ]);
});

test('a table of another format is refused and not listed', async () => {
  const catalog = await connect(config);
  const { namespace } = (await createOrders(catalog)).id;
  await glue.send(new CreateTableCommand({ DatabaseName: namespace[0], TableInput: { Name: 'csv' } }));
  expect((await failureOf(catalog.load({ namespace, name: 'csv' }))).message).toMatch(/not an Iceberg table/);
  const names = [];
  for await (const id of catalog.list()) if (id.namespace[0] === namespace[0]) names.push(id.name);
  expect(names).toEqual(['orders']);
});

test.each(['', '{}', '{"Table": {}}', '<html>Sign in</html>'])(
  'a 200 with the body "%s" proves nothing about a table or a write',
  async (body) => {
    const proxy = await proxyBefore(config.catalog_uri!);
    const catalog = await connect({ ...config, catalog_uri: proxy.url });
    const table = await createOrders(catalog);
    proxy.inject(glueCall('UpdateTable'), () => ({ status: 200, body }));
    expect(await failureOf(catalog.commit(appending(table, 'a')))).toMatchObject({ kind: 'unknown-outcome' });
    proxy.inject(/./, () => ({ status: 200, body }), Infinity);
    expect(await failureOf(catalog.load(table.id))).toMatchObject({ kind: 'unavailable' });
  },
);

test('creating a table fails as an outage while Glue finds nothing at all', async () => {
  const proxy = await proxyBefore(config.catalog_uri!);
  proxy.inject(/./, () => glueError(400, 'EntityNotFoundException'), Infinity);
  const failure = await failureOf(createOrders(await connect({ ...config, catalog_uri: proxy.url })));
  expect(failure).toMatchObject({ kind: 'unavailable', remedy: expect.stringContaining('user') });
});

test('refused credentials name their settings', async () => {
  const proxy = await proxyBefore(config.catalog_uri!);
  const catalog = await connect({ ...config, catalog_uri: proxy.url });
  const table = await catalog.commit(appending(await createOrders(catalog), 'a'));

  proxy.inject(glueCall('UpdateTable'), () => glueError(400, 'AccessDeniedException'));
  const failure = await failureOf(catalog.commit(appending(table, 'b')));
  expect(failure).toMatchObject({ kind: 'denied', remedy: expect.stringContaining('s3_access_key_id') });
  expect(await labels(catalog, table)).toEqual(['a']);
});

test('a rotated credentials file is read again when its old key is refused', async () => {
  const file = join(tempDir(), 'credentials');
  const rotateTo = (key: string) =>
    writeFile(file, `[default]\naws_access_key_id=${key}\naws_secret_access_key=dummy\n`);
  vi.stubEnv('AWS_SHARED_CREDENTIALS_FILE', file)
    .stubEnv('AWS_ACCESS_KEY_ID', undefined)
    .stubEnv('AWS_PROFILE', undefined);
  defer(() => vi.unstubAllEnvs());
  await rotateTo('FIRST');
  const proxy = await proxyBefore(config.catalog_uri!);
  const catalog = await connect({
    catalog_type: 'glue',
    catalog_uri: proxy.url,
    s3_region: config.s3_region,
  });
  const id = { namespace: ['absent'], name: 'orders' };
  await catalog.load(id);

  await rotateTo('SECOND');
  proxy.inject(
    ({ headers }) => headers.authorization!.includes('FIRST'),
    () => glueError(400, 'UnrecognizedClientException'),
    Infinity,
  );
  expect(await catalog.load(id)).toBeUndefined();
  expect(proxy.requests.map(({ headers }) => /Credential=(\w+)/.exec(headers.authorization!)![1])).toEqual([
    'FIRST',
    'FIRST',
    'SECOND',
  ]);
});

test('two tables whose names fold into one are not merged', async () => {
  const shop = await createShop(config, reader);
  await shop.db.query(`CREATE TABLE "Sales" (id int PRIMARY KEY); INSERT INTO "Sales" VALUES (1);
    CREATE TABLE sales (id int PRIMARY KEY); INSERT INTO sales VALUES (2)`);
  await shop.db.query("SELECT tide.relay_set_tables('sales', '{public.*}', $1)", [
    { ...config, namespace: shop.namespace },
  ]);
  const { code, output } = await runCli(['run', '--once'], { db: shop.db });
  expect([code, output]).toEqual([1, expect.stringContaining(`${shop.namespace}.sales`)]);
  expect(await pyiceberg.rows(shop.table('sales'))).toHaveLength(1);
});

import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ContainerSASPermissions } from '@azure/storage-blob';
import { describe, expect, it, vi } from 'vitest';
import type { UnsignedRequest } from '../../src/storage/hooks.js';
import { openStore } from '../../src/storage/open.js';
import { REQUESTS_PER_BUCKET } from '../../src/storage/requests.js';
import { largeFile, listed } from '../storage/conformance.js';
import { startAzurite } from '../support/azurite.js';
import { tempDir } from '../support/cleanup.js';
import { startFakeGcs } from '../support/fake-gcs.js';
import { forwardThen, hold, reject } from '../support/fault-proxy.js';
import { startMoto } from '../support/moto.js';
import { waitFor } from '../support/wait-for.js';
import { ROWS, PAGE, WRITE, s3Error, proxied, behavesAsARemoteStore } from './remote-store.js';

let azurite: Awaited<ReturnType<typeof startAzurite>>;

async function sasToken(lifeMs: number) {
  const options = {
    permissions: ContainerSASPermissions.parse('rwdl'),
    expiresOn: new Date(Date.now() + lifeMs),
  };
  return new URL(await azurite.service.getContainerClient('lake').generateSasUrl(options)).search.slice(1);
}

describe('S3', () => {
  const s3 = proxied('s3', startMoto);
  const keysUsed = () =>
    s3.proxy.requests.map(({ headers }) => /Credential=([^/]+)/.exec(headers.authorization!)![1]);
  const signedWith = (key: string) => (request: { headers: { authorization?: string } }) =>
    request.headers.authorization!.includes(`Credential=${key}/`);

  /** A catalog that vends the keys key1, key2 and so on, with these lifetimes. */
  function vendingStore(...livesMs: number[]) {
    const vend = (serial: number) => ({
      's3.endpoint': s3.endpoint,
      's3.access-key-id': `key${serial}`,
      's3.secret-access-key': 'secret',
      's3.session-token': 'token',
      's3.session-token-expires-at-ms': String(Date.now() + (livesMs[serial - 1] ?? 3_600_000)),
    });
    let serial = 1;
    let properties = vend(serial);
    return openStore(
      {},
      { properties: () => properties, renew: () => Promise.resolve(void (properties = vend(++serial))) },
    );
  }

  behavesAsARemoteStore(s3, 's3_secret_access_key');

  it('sends an MD5 and none of the checksums that R2 and MinIO refuse', async () => {
    await s3.open().write(s3.newUrl(), ROWS);
    const { headers } = s3.proxy.requests[0]!;
    expect(headers).toHaveProperty('content-md5');
    expect(Object.keys(headers).filter((name) => /checksum|trailer|content-encoding/.test(name))).toEqual([]);
  });

  it("takes the store's own word for a missing file where listing is not allowed", async () => {
    s3.proxy.inject(/list-type/, s3Error(403, 'AccessDenied'), Infinity);
    await expect(s3.open().read(s3.newUrl())).rejects.toMatchObject({ kind: 'not-found' });
  });

  it('does not take a static page for a file, though it has an ETag', async () => {
    s3.proxy.inject(/./, reject(200, '<html>Back soon</html>', { ...PAGE, etag: '"1"' }), Infinity);
    await expect(s3.open().read(s3.newUrl())).rejects.toMatchObject({ kind: 'unavailable' });
  });

  it('does not take a listing that breaks off for a whole one', async () => {
    const cutShort = '<ListBucketResult><Name>lake</Name><IsTruncated>true</IsTruncated></ListBucketResult>';
    s3.proxy.inject(/list-type/, reject(200, cutShort), Infinity);
    await expect(listed(s3.open(), s3.newUrl())).rejects.toMatchObject({ kind: 'unavailable' });
  });

  it('aborts a multipart upload that fails', async () => {
    s3.proxy.inject(/partNumber=2/, s3Error(403, 'AccessDenied'), Infinity);
    await expect(s3.open().upload(s3.newUrl(), (await largeFile()).path)).rejects.toMatchObject({
      kind: 'denied',
    });
    expect(await (await fetch(`${s3.server.endpoint}/lake?uploads`)).text()).not.toContain('<UploadId>');
  });

  it('looks for the object when the answer to its completion was lost', async () => {
    const { path } = await largeFile();
    const completion = /^POST .*uploadId/;
    s3.proxy.inject(completion, forwardThen(s3Error(404, 'NoSuchUpload')));
    await s3.open().upload(s3.newUrl(), path);
    s3.proxy.inject(completion, s3Error(404, 'NoSuchUpload'));
    await expect(s3.open().upload(s3.newUrl(), path)).rejects.toThrow('NoSuchUpload');
  });

  it('asks for server-side encryption', async () => {
    const url = s3.newUrl();
    await s3.open({ s3_sse: 'kms', s3_sse_key: 'alias/lake' }).upload(url, (await largeFile()).path);
    await s3.open({ s3_sse: 's3' }).write(url, ROWS);
    const key = btoa('k'.repeat(32));
    await s3.open({ s3_sse: 'custom', s3_sse_key: key }).read(url);
    const [creation, put, get] = [0, -2, -1].map((index) => s3.proxy.requests.at(index)!.headers);
    expect(creation).toMatchObject({
      'x-amz-server-side-encryption': 'aws:kms',
      'x-amz-server-side-encryption-aws-kms-key-id': 'alias/lake',
    });
    expect(put).toMatchObject({ 'x-amz-server-side-encryption': 'AES256' });
    expect(get).toMatchObject({ 'x-amz-server-side-encryption-customer-key': key });
    await expect(s3.open({ s3_sse: 'custom' }).read(url)).rejects.toMatchObject({ kind: 'config' });
  });

  it('follows a bucket to its region', async () => {
    s3.proxy.inject(WRITE, s3Error(301, 'PermanentRedirect', { 'x-amz-bucket-region': 'eu-north-1' }));
    await s3.open({ s3_region: 'us-west-2' }).write(s3.newUrl(), ROWS);
    expect(s3.proxy.requests.at(-1)!.headers.authorization).toContain('/eu-north-1/s3/');
  });

  it("takes the SDK's variables, and reads a rotated credentials file when refused", async () => {
    const file = join(tempDir(), 'credentials');
    const rotate = (key: string) =>
      writeFile(file, `[default]\naws_access_key_id=${key}\naws_secret_access_key=x\n`);
    vi.stubEnv('AWS_ENDPOINT_URL', s3.endpoint);
    vi.stubEnv('AWS_SHARED_CREDENTIALS_FILE', file);
    await rotate('old');
    await openStore({}).write(s3.newUrl(), ROWS);
    await rotate('new');
    s3.proxy.inject(signedWith('old'), s3Error(403, 'InvalidAccessKeyId'), Infinity);
    await openStore({}).write(s3.newUrl(), ROWS);
    expect(keysUsed()).toEqual(['old', 'old', 'new']);
  });

  it('renews vended credentials before using expired ones, once for parallel requests', async () => {
    const store = vendingStore(-1, 240_000);
    await Promise.all([store.write(s3.newUrl(), ROWS), store.write(s3.newUrl(), ROWS)]);
    await store.write(s3.newUrl(), ROWS);
    expect(keysUsed()).toEqual(['key2', 'key2', 'key2']);
  });

  it('renews credentials that expire in the middle of an upload', async () => {
    const expired = (request: { path: string; headers: object }) =>
      request.path.includes('partNumber=2') && signedWith('key1')(request);
    s3.proxy.inject(expired, s3Error(400, 'ExpiredToken'), Infinity);
    await vendingStore().upload(s3.newUrl(), (await largeFile()).path);
    expect([keysUsed()[0], keysUsed().at(-1)]).toEqual(['key1', 'key2']);
    expect(s3.proxy.requests.filter(({ path }) => path.includes('partNumber=1'))).toHaveLength(1);
  });

  it('sends requests as a remote signer returns them', async () => {
    const asked: UnsignedRequest[] = [];
    const store = openStore(
      {},
      {
        properties: () => ({ 's3.endpoint': s3.server.endpoint, 's3.remote-signing-enabled': 'true' }),
        sign(request) {
          asked.push(request);
          const Authorization = ['AWS4-HMAC-SHA256 Credential=signer/20300101/us-east-1/s3/aws4_request'];
          const uri = request.uri.replace(s3.server.endpoint, s3.endpoint);
          return Promise.resolve({ uri, headers: { ...request.headers, Authorization } });
        },
      },
    );
    const folder = s3.newUrl();
    await store.write(`${folder}/a b`, ROWS);
    expect(await listed(store, folder)).toMatchObject([{ url: `${folder}/a b` }]);
    expect(keysUsed()).toEqual(['signer', 'signer']);
    expect(asked[0]).toMatchObject({
      method: 'PUT',
      region: 'us-east-1',
      headers: { 'content-length': ['4'] },
    });
    expect(asked[0]!.uri).toMatch(/\/a%20b$/);
  });

  it('bounds the requests to a bucket, and lets other buckets pass one that hangs', async () => {
    const other = await s3.server.createBucket('other');
    const held = hold();
    const rule = s3.proxy.inject(/^PUT \/lake/, held, Infinity);
    const writes = Array.from({ length: REQUESTS_PER_BUCKET + 5 }, () => s3.open().write(s3.newUrl(), ROWS));
    await waitFor(() => rule.hits >= REQUESTS_PER_BUCKET);
    await s3.open().write(`${other}/file`, ROWS);
    expect(rule.hits).toBe(REQUESTS_PER_BUCKET);
    held.release();
    await Promise.all(writes);
  });
});

describe('GCS', () => {
  const gcs = proxied('gcs', startFakeGcs);
  behavesAsARemoteStore(gcs, 'gcs_token');

  it('renews a vended token that is refused', async () => {
    let token = 'stale';
    const store = openStore(
      {},
      {
        properties: () => ({ 'gcs.service.host': gcs.endpoint, 'gcs.oauth2.token': token }),
        renew: () => Promise.resolve(void (token = 'fresh')),
      },
    );
    gcs.proxy.inject(({ headers }) => headers.authorization === 'Bearer stale', reject(401), Infinity);
    await store.write(gcs.newUrl(), ROWS);
    expect(gcs.proxy.requests.at(-1)).toMatchObject({
      status: 200,
      headers: { authorization: 'Bearer fresh' },
    });
  });

  it('takes STORAGE_EMULATOR_HOST, and sends it no credentials', async () => {
    vi.stubEnv('STORAGE_EMULATOR_HOST', gcs.endpoint.replace('http://', ''));
    const url = gcs.newUrl();
    await openStore({}).write(url, ROWS);
    expect(await openStore({}).read(url)).toEqual(ROWS);
    expect(gcs.proxy.requests.map(({ headers }) => headers.authorization)).toEqual([undefined, undefined]);
  });

  it("takes no credentials but a service account's key", async () => {
    const store = gcs.open({ gcs_token: undefined, gcs_credentials: '{"type": "external_account"}' });
    await expect(store.read(gcs.newUrl())).rejects.toMatchObject({ kind: 'config' });
  });
});

describe('Azure', () => {
  const azure = proxied('azure', async () => (azurite = await startAzurite()));
  behavesAsARemoteStore(azure, 'azure_account_key', async () => ({
    azure_sas_token: await sasToken(60_000),
  }));

  it('is refused with a wrong key, and takes a connection string', async () => {
    const url = azure.newUrl();
    await expect(azure.open({ azure_account_key: btoa('wrong') }).write(url, ROWS)).rejects.toThrow(
      /^Access denied/,
    );
    const key = azure.config.azure_account_key!;
    const text = `DefaultEndpointsProtocol=http;AccountName=testaccount;AccountKey=${key};BlobEndpoint=${azure.endpoint}`;
    await openStore({ azure_connection_string: text }).write(url, ROWS);
    expect(await azure.open().read(url)).toEqual(ROWS);
  });

  it('renews a vended SAS token that has expired', async () => {
    let token = await sasToken(-60_000);
    const store = openStore(
      { azure_endpoint: azure.endpoint },
      {
        properties: () => ({ 'adls.sas-token.testaccount.dfs.core.windows.net': token }),
        renew: async () => void (token = await sasToken(600_000)),
      },
    );
    await store.write(azure.newUrl(), ROWS);
    expect(azure.proxy.requests.map((request) => request.status)).toEqual([403, 201]);
  });

  it("keeps the relay's default credentials from hosts that are not Azure's", async () => {
    const store = openStore({ azure_endpoint: azure.endpoint });
    await expect(store.read(azure.newUrl())).rejects.toThrow('no credentials for 127.0.0.1');
    expect(azure.proxy.requests).toEqual([]);
  });
});

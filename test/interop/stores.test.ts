import { randomUUID } from 'node:crypto';
import { readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { ContainerSASPermissions } from '@azure/storage-blob';
import { afterEach, beforeAll, describe, expect, it, vi } from 'vitest';
import { inParallel } from '../../src/parallel.js';
import type { StoreConfig } from '../../src/storage/config.js';
import type { StoreHooks, UnsignedRequest } from '../../src/storage/hooks.js';
import { openStore } from '../../src/storage/open.js';
import { REQUESTS_PER_BUCKET } from '../../src/storage/requests.js';
import { behavesAsAStore, largeFile, listed } from '../storage/conformance.js';
import { startAzurite } from '../support/azurite.js';
import { defer, tempDir } from '../support/cleanup.js';
import { startFakeGcs } from '../support/fake-gcs.js';
import { cut, forwardThen, hold, reject, startHttpProxy, type Fault } from '../support/fault-proxy.js';
import { startMoto } from '../support/moto.js';
import { waitFor } from '../support/wait-for.js';

const ROWS = Buffer.from('rows');
const PAGE = { 'content-type': 'text/html' };
const WRITE = /^(PUT|POST) /;
const s3Error = (status: number, code: string, headers = {}) =>
  reject(status, `<Error><Code>${code}</Code><Message>Refused</Message></Error>`, headers);
const containing = (text: string) => expect.stringContaining(text) as string;

/** An emulator behind a fault proxy, for the tests of one `describe`. */
function proxied<
  Server extends Pick<Awaited<ReturnType<typeof startMoto>>, 'endpoint' | 'createBucket'> & {
    config: StoreConfig;
  },
>(provider: string, start: () => Promise<Server>) {
  const subject = {} as {
    server: Server;
    proxy: Awaited<ReturnType<typeof startHttpProxy>>;
    endpoint: string;
    root: string;
    config: StoreConfig;
  };
  beforeAll(async () => {
    const server = await start();
    const proxy = await startHttpProxy(server.endpoint);
    defer(() => proxy.stop());
    const endpoint = server.endpoint.replace(/^http:\/\/[^/]+/, proxy.url);
    const config = { ...server.config, [`${provider}_endpoint`]: endpoint };
    Object.assign(subject, { server, proxy, endpoint, config, root: await server.createBucket('lake') });
  });
  afterEach(() => {
    subject.proxy.clear();
    vi.unstubAllEnvs();
  });
  return Object.assign(subject, {
    open: (config: StoreConfig = {}, hooks?: StoreHooks) =>
      openStore({ ...subject.config, ...config }, hooks),
    newUrl: () => `${subject.root}/${randomUUID()}`,
  });
}

function behavesAsARemoteStore(
  subject: Omit<ReturnType<typeof proxied>, 'server'>,
  secretKey: keyof StoreConfig,
) {
  behavesAsAStore(() => ({ store: subject.open(), root: subject.root }));

  it('rides out throttling, errors and lost answers', async () => {
    const url = subject.newUrl();
    const faults = [reject(503), reject(429), reject(500), forwardThen(cut)];
    const rules = faults.map((fault) => subject.proxy.inject(WRITE, fault));
    await subject.open().write(url, ROWS);
    expect(rules.map((rule) => rule.hits)).toEqual([1, 1, 1, 1]);
    expect(await subject.open().read(url)).toEqual(ROWS);
  });

  it('waits out throttling for as long as Retry-After says, and then gives up on a store that admits nothing', async () => {
    const url = subject.newUrl();
    const arrivals: number[] = [];
    const busy = s3Error(503, 'SlowDown', { 'retry-after': '1' });
    subject.proxy.inject(WRITE, (request, forward) => (arrivals.push(Date.now()), busy(request, forward)));
    subject.proxy.inject(WRITE, (_, forward) => (arrivals.push(Date.now()), forward()));
    await subject.open().write(url, ROWS);
    expect(arrivals[1]! - arrivals[0]!).toBeGreaterThan(900);

    // Through an address of its own, since the pace outlasts the test.
    const proxy = await startHttpProxy(subject.proxy.url);
    defer(() => proxy.stop());
    proxy.inject(/./, reject(429), Infinity);
    const endpointKey = secretKey.replace(/_.*/, '_endpoint');
    const endpoint = subject.endpoint.replace(subject.proxy.url, proxy.url);
    await expect(
      subject.open({ [endpointKey]: endpoint, storage_timeout_ms: 1000 }).read(url),
    ).rejects.toThrow(/^Storage is busy/);
  });

  it.each([
    ['an empty 200', reject(200)],
    ['a page with 200', reject(200, '<html>Sign in</html>', PAGE)],
    ["another service's JSON", reject(200, '{}', { 'content-type': 'application/json' })],
  ])('takes %s for no file, no listing and no receipt', async (_, fault) => {
    const [store, url] = [subject.open(), subject.newUrl()];
    subject.proxy.inject(/./, fault, Infinity);
    const calls = [store.read(url), store.write(url, ROWS), listed(store, url)];
    await Promise.all(calls.map((call) => expect(call).rejects.toMatchObject({ kind: 'unavailable' })));
  });

  it('believes that a file is missing only if a listing agrees', async () => {
    const [store, url] = [subject.open(), subject.newUrl()];
    await store.write(url, ROWS);
    const noSuchKey = s3Error(404, 'NoSuchKey', { 'x-ms-error-code': 'BlobNotFound' });
    subject.proxy.inject(({ path }) => !path.includes('prefix='), noSuchKey, Infinity);
    await expect(store.read(url)).rejects.toMatchObject({ kind: 'unavailable' });
    await expect(store.download(url, join(tempDir(), 'a'))).rejects.toMatchObject({ kind: 'unavailable' });
    subject.proxy.clear();
    subject.proxy.inject(/./, reject(404, '<html>Not Found</html>'), Infinity);
    await expect(store.read(url)).rejects.not.toMatchObject({ kind: 'not-found' });
  });

  it('finishes a large upload whose connection is cut', async () => {
    const url = subject.newUrl();
    const { content, path } = await largeFile();
    const rule = subject.proxy.inject(({ body }) => body.length > 0 && body.length < 2 ** 20, cut);
    await subject.open().upload(url, path);
    expect(rule.hits).toBe(1);
    expect(await subject.open().read(url, { offset: content.length - 9, length: 9 })).toEqual(
      content.subarray(-9),
    );
  });

  it('never takes half a download for the file', async () => {
    const url = subject.newUrl();
    const content = Buffer.alloc(100_000, 'x');
    await subject.open().write(url, content);
    const half: Fault = async (_, forward) => ({ ...(await forward()), cutAfter: 50_000 });
    const dir = tempDir();
    subject.proxy.inject(/^GET /, half);
    await subject.open().download(url, join(dir, 'file'));
    expect(await readFile(join(dir, 'file'))).toHaveLength(content.length);
    subject.proxy.inject(/^GET /, half, Infinity);
    await expect(subject.open().read(url)).rejects.toMatchObject({ kind: 'unavailable' });
    expect(await readdir(dir)).toEqual(['file']);
  });

  it('gives up on a service that hangs, and survives its late answers', async () => {
    const url = subject.newUrl();
    await subject.open().write(url, ROWS);
    const held = hold();
    subject.proxy.inject(/./, held, Infinity);
    const store = subject.open({ storage_timeout_ms: 200 });
    const calls = [
      store.read(url),
      store.write(url, ROWS),
      listed(store, url),
      store.delete([`${url}-other`]),
    ];
    const stalled = {
      kind: 'unavailable',
      message: containing('no progress'),
      remedy: containing('_endpoint'),
    };
    await Promise.all(calls.map((call) => expect(call).rejects.toMatchObject(stalled)));
    held.release();
    await waitFor(() => subject.proxy.requests.every((request) => request.status));
    expect(await subject.open().read(url)).toEqual(ROWS);
  });

  it('stops at once when told to', async () => {
    const stop = new AbortController();
    const rule = subject.proxy.inject(WRITE, hold());
    const writing = subject.open({}, { signal: stop.signal }).write(subject.newUrl(), ROWS);
    await rule.reached;
    stop.abort(new Error('stop'));
    await expect(writing).rejects.toThrow('stop');
  });

  it('names the setting to check for a denied write, and not its value', async () => {
    subject.proxy.inject(WRITE, s3Error(403, 'AccessDenied'), Infinity);
    const error: unknown = await subject
      .open()
      .write(subject.newUrl(), ROWS)
      .catch((error: unknown) => error);
    expect(error).toMatchObject({ kind: 'denied', remedy: containing(secretKey) });
    expect(String(error)).toContain('TidebergError: Access denied to storage: cannot write');
    expect(inspect(error, { depth: 9 })).not.toContain(subject.config[secretKey]);
  });

  it('tells a missing bucket from a missing file', async () => {
    const url = `${subject.root.replace('lake', 'absent')}/file`;
    const missing = { kind: 'denied', message: containing('Access denied to storage: Bucket not found') };
    await expect(subject.open().write(url, ROWS)).rejects.toMatchObject(missing);
    await expect(listed(subject.open(), url)).rejects.toMatchObject(missing);
  });

  it('fetches a page of a listing only when it is reached', async () => {
    const folder = subject.newUrl();
    const store = subject.open();
    await inParallel(['a', 'b', 'c'], 3, (name) => store.write(`${folder}/${name}`, ROWS));
    const smallPages: Fault = ({ path }, forward) =>
      forward({
        path: path.includes('list-type') ? `${path}&max-keys=2` : path.replace(/(maxresults)=\d+/i, '$1=2'),
      });
    const pages = subject.proxy.inject(/^GET /, smallPages, Infinity);
    const fetched = [];
    for await (const { url } of (await unsignedQueryStore()).list(folder))
      fetched.push([url.at(-1), pages.hits]);
    expect(fetched).toEqual([
      ['a', 1],
      ['b', 1],
      ['c', 2],
    ]);
  });

  // Azure's shared key signs the query, which the proxy changes above.
  const unsignedQueryStore = async () =>
    subject.open(secretKey === 'azure_account_key' ? { azure_sas_token: await sasToken(60_000) } : {});
}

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
  behavesAsARemoteStore(azure, 'azure_account_key');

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

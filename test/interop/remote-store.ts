// What every remote store must do, tried on an emulator behind a fault proxy.
import { randomUUID } from 'node:crypto';
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { afterEach, beforeAll, expect, it, vi } from 'vitest';
import { inParallel } from '../../src/parallel.js';
import type { StoreConfig } from '../../src/storage/config.js';
import type { StoreHooks } from '../../src/storage/hooks.js';
import { openStore } from '../../src/storage/open.js';
import { behavesAsAStore, largeFile, listed } from '../storage/conformance.js';
import { defer, tempDir } from '../support/cleanup.js';
import { cut, forwardThen, hold, reject, startHttpProxy, type Fault } from '../support/fault-proxy.js';
import { startMoto } from '../support/moto.js';
import { waitFor } from '../support/wait-for.js';

export const ROWS = Buffer.from('rows');
export const PAGE = { 'content-type': 'text/html' };
export const WRITE = /^(PUT|POST) /;
export const s3Error = (status: number, code: string, headers = {}) =>
  reject(status, `<Error><Code>${code}</Code><Message>Refused</Message></Error>`, headers);
const containing = (text: string) => expect.stringContaining(text) as string;

/** An emulator behind a fault proxy, for the tests of one `describe`. */
export function proxied<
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

export function behavesAsARemoteStore(
  subject: Omit<ReturnType<typeof proxied>, 'server'>,
  secretKey: keyof StoreConfig,
  /** For the test in which the proxy changes a query, which Azure's shared key would sign. */
  withoutSignedQuery = async (): Promise<StoreConfig> => ({}),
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
    for await (const { url } of subject.open(await withoutSignedQuery()).list(folder))
      fetched.push([url.at(-1), pages.hits]);
    expect(fetched).toEqual([
      ['a', 1],
      ['b', 1],
      ['c', 2],
    ]);
  });
}

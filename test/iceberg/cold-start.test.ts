// Mirrors on MinIO, changed by a sink whose cache is empty or smaller than the table.
import { createHash } from 'node:crypto';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it, vi } from 'vitest';
import type { StageOptions } from '../../src/batch/sink.js';
import { CacheSpace } from '../../src/cache-space.js';
import { RemoteStore } from '../../src/storage/remote.js';
import { defer, tempDir } from '../support/cleanup.js';
import { startMinio } from '../support/minio.js';
import { type FedTable, Rig } from './rig.js';
import { type Cell, type Change, shapeOf, UNCHANGED } from './spools.js';

const MIB = 1024 * 1024;
const FILES = 4;
/** With the smallest budget, such a file has three row groups. */
const FILE_ROWS = 9450;
const ROWS = FILES * FILE_ROWS;

let rig: Rig;
/** The bytes of data files that were fetched, and what else to do at each request. */
const traffic = { bytes: 0, onRequest: () => {} };

beforeAll(async () => {
  const minio = await startMinio();
  rig = await Rig.start(
    { memoryBytes: 64 * MIB },
    { ...minio.config, warehouse: `s3://${minio.bucket}/tables` },
  );
  const real: Pick<RemoteStore, 'read' | 'download'> = Object.create(
    null,
    Object.getOwnPropertyDescriptors(RemoteStore.prototype),
  );
  const count = (url: string, bytes: number) => {
    if (url.endsWith('.parquet')) traffic.bytes += bytes;
    traffic.onRequest();
  };
  vi.spyOn(RemoteStore.prototype, 'read').mockImplementation(async function (this: RemoteStore, url, range) {
    const content = await real.read.call(this, url, range);
    count(url, content.length);
    return content;
  });
  vi.spyOn(RemoteStore.prototype, 'download').mockImplementation(async function (
    this: RemoteStore,
    url,
    path,
  ) {
    await real.download.call(this, url, path);
    count(url, statSync(path).size);
  });
});

const noise = (seed: string, bytes: number) =>
  createHash('shake128', { outputLength: bytes }).update(seed).digest('hex');
const uuid = (n: number) => noise(`key ${n}`, 16).replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
const bodies = Array.from({ length: ROWS }, (_, n) => noise(`body ${n}`, 250) + '.'.repeat(700));
const body = (n: number) => bodies[n]!;

interface Keying {
  columns: string[];
  key(n: number): Cell[];
}
const KEYS = {
  bigint: { columns: ['id int8 key'], key: (n) => [n] },
  uuid: { columns: ['id uuid key'], key: (n) => [uuid(n)] },
  'integer and text': { columns: ['tenant int4 key', 'id text key'], key: (n) => [n % 3, noise(`${n}`, 16)] },
} satisfies Record<string, Keying>;

const piecesOf = ({ key }: Keying): Cell[][][] =>
  Array.from({ length: FILES }, (_, file) =>
    Array.from({ length: FILE_ROWS }, (_, row) => file * FILE_ROWS + row).map((n) => [
      ...key(n),
      n,
      0,
      body(n),
    ]),
  );

/** The table's sink has an empty cache. */
async function copiedTable(keying: Keying) {
  const table = rig.table(shapeOf(...keying.columns, 'n int4', 'version int4', 'body text'));
  await table.commit([], { copy: await stageInTurn(table, piecesOf(keying)) });
  table.sink = rig.sink();
  const files = (await table.files()).map(({ file }) => file);
  const update = (numbers: number[], version: number, keepsBody = false) =>
    table.commit(
      numbers.map((n): Change => ['U', ...keying.key(n), n, version, keepsBody ? UNCHANGED : body(n)]),
    );
  return { table, files, update, bytes: files.reduce((sum, file) => sum + file.bytes, 0) };
}

async function stageInTurn({ sink, source, shape }: FedTable, pieces: Cell[][][], options?: StageOptions) {
  const staged = [];
  for (const piece of pieces)
    staged.push(await sink.stage(source, shape, rig.spools.rows(shape, piece), '1/F', options));
  return { shape, pieces: staged };
}

async function fetchedBy(work: () => Promise<unknown>): Promise<number> {
  traffic.bytes = 0;
  await work();
  return traffic.bytes;
}

/** A row that was missed would be there twice, and one that was hit in its place not at all. */
async function expectVersions(table: FedTable, sum: number) {
  expect(await table.rows('count(*), count(DISTINCT n), sum(version)::BIGINT')).toEqual([[ROWS, ROWS, sum]]);
}

const SCATTERED = [17, 13_456, ROWS - 1];

describe.each(Object.entries(KEYS))('with a key of %s', (_, keying) => {
  it('fetches little for a few updates, and nothing once it has made many', async () => {
    const { table, update, bytes } = await copiedTable(keying);
    // The keys alone are more than this, unless they are integers.
    expect(await fetchedBy(() => update(SCATTERED, 1))).toBeLessThan(0.035 * bytes);
    await expectVersions(table, 3);

    const inEveryFile = (row: number) => Array.from({ length: FILES }, (_, file) => file * FILE_ROWS + row);
    for (const row of [100, 101]) await update(inEveryFile(row), 1);
    expect(await fetchedBy(() => update([...inEveryFile(5000), ...SCATTERED], 2))).toBe(0);
    await expectVersions(table, 2 * FILES + 2 * (FILES + 3));
  });
});

it('finds its rows when the key filters are zeroed or garbled', async () => {
  const { table, files, update } = await copiedTable(KEYS.uuid);
  const { store } = await table.load();
  for (const [index, { path }] of files.entries()) {
    const content = await store.read(path);
    const end = content.length - 8 - content.readUInt32LE(content.length - 8) - 16;
    const filter = content.subarray(end - 19 * 1024, end);
    if (index % 2 === 0) filter.reverse();
    else filter.fill(0);
    await store.write(path, content);
  }
  await update([...SCATTERED, 2 * FILE_ROWS], 1);
  await expectVersions(table, 4);
});

it('works through a table that is larger than its cache', async () => {
  const { table, update, bytes } = await copiedTable(KEYS.uuid);
  const [cacheDir, cacheMb] = [tempDir(), 5];
  expect(bytes).toBeGreaterThan(1.8 * cacheMb * MIB);
  defer(CacheSpace.limit(cacheDir, cacheMb));
  let peak = 0;
  traffic.onRequest = () => {
    const names = readdirSync(cacheDir, { recursive: true, encoding: 'utf8' });
    const found = names
      .filter((name) => /(files|positions)\//.test(name))
      .map((name) => statSync(join(cacheDir, name), { throwIfNoEntry: false }));
    peak = Math.max(
      peak,
      found.reduce((sum, file) => sum + (file?.isFile() ? file.size : 0), 0),
    );
  };
  defer(() => void (traffic.onRequest = () => {}));
  table.sink = rig.sink({ cacheDir });

  // An untouched value costs its own row group, which has less than half of a file.
  expect(await fetchedBy(() => update([17], 1, true))).toBeLessThan((0.55 * bytes) / FILES);
  const many = Array.from({ length: ROWS / 9 }, (_, index) => 9 * index);
  await update(many, 1, true);

  // The deletes make compaction rewrite every file.
  table.source.settings.target_file_bytes = 3 * MIB;
  await table.sink.close();
  table.sink = rig.sink({ cacheDir }, {}, 'on');
  await update([19], 1);
  const worn = async () =>
    (await table.files()).filter(({ deletes }) => deletes.some(({ records }) => records > 1000));
  expect(await worn()).not.toEqual([]);
  await vi.waitFor(async () => expect(await table.sink.settle!().then(worn)).toEqual([]), {
    timeout: 60_000,
  });
  await expectVersions(table, many.length + 2);
  expect(await table.rows('any_value(body) FILTER (n = 17), any_value(body) FILTER (n = 35991)')).toEqual([
    [body(17), body(35_991)],
  ]);

  // The new files have filters too, so one key costs less than all.
  await table.sink.close();
  table.sink = rig.sink();
  expect(await fetchedBy(() => update([20], 1))).toBeLessThan(0.7 * 16 * ROWS);
  table.sink = rig.sink({ cacheDir: join(cacheDir, 'later') });

  // A second copy is compared with the stored rows.
  await table.commit([], { copy: await stageInTurn(table, piecesOf(KEYS.uuid), { reconcile: {} }) });
  await expectVersions(table, 0);
  expect(peak).toBeGreaterThan(0);
  expect(peak).toBeLessThanOrEqual(cacheMb * MIB);
});

it('counts equal rows off across indexes that do not fit in the cache together', async () => {
  const cacheDir = tempDir();
  defer(CacheSpace.limit(cacheDir, 0.1));
  const table = rig.table(shapeOf('n int4'), {}, rig.sink({ cacheDir }));
  const rows = Array.from({ length: 2000 }, (_, n) => [n]);
  await table.copy(rows, rows, rows);
  await table.commit([7, 7, 8].map((n) => ['D', n]));
  expect(await table.rows('count(*), count(*) FILTER (n = 7), count(*) FILTER (n = 8)')).toEqual([
    [5997, 1, 2],
  ]);
  await expect(table.commit([7, 7].map((n) => ['D', n]))).rejects.toMatchObject({ kind: 'needs-copy' });
});

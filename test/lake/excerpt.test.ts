import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { createEngine } from '../../src/batch/duckdb-engine.js';
import type { Field } from '../../src/lake/model/fields.js';
import type { DataFile } from '../../src/lake/model/files.js';
import { scanDataFiles } from '../../src/lake/parquet/data-scan.js';
import { type FilePart, outlineOf } from '../../src/lake/parquet/excerpt.js';
import { FileCache } from '../../src/lake/work/file-cache.js';
import { queryRows, runFileWork } from '../../src/lake/work/file-work.js';
import { openStore } from '../../src/storage/open.js';
import type { Store } from '../../src/storage/store.js';
import { defer, tempDir } from '../support/cleanup.js';

const ROWS = 20_480;
const local = openStore({});
let fetched = 0;
/** A local folder that is read as a bucket is. */
const remote: Store = {
  ...local,
  localPath: () => undefined,
  async read(url, range) {
    const content = await local.read(url, range);
    fetched += content.length;
    return content;
  },
};

const field = (id: number, name: string, type: Field['type']): Field => ({ id, name, type, required: false });
const [id, tags, kind, added] = [
  field(1, 'id', 'long'),
  field(3, 'tags', { type: 'list', 'element-id': 9, element: 'string', 'element-required': false }),
  field(5, 'kind', 'string'),
  field(20, 'added', 'int'),
];

let dir: string;
let engine: ReturnType<typeof createEngine>;
beforeAll(() => {
  dir = tempDir();
  engine = createEngine({ dataDir: dir, threads: 1 });
  defer(() => engine.close());
});

/** As another engine may write it: with nested columns, dictionaries and Bloom filters. */
async function foreignFile(name: string, options = ''): Promise<DataFile> {
  const path = join(dir, name);
  await engine.run((duck) =>
    duck.run(`COPY (SELECT range::INTEGER - 5 AS id, {a: range, b: md5(range::VARCHAR)} AS pair, ['t' || range, NULL] AS tags,
      sha256(range::VARCHAR) AS filler, 'k' || range % 3 AS kind FROM range(${ROWS}))
      TO '${path}' (FORMAT parquet, ROW_GROUP_SIZE 2048 ${options})`),
  );
  return { path: `file://${path}`, records: ROWS, bytes: statSync(path).size, specId: 0, partition: [] };
}
const WITH_IDS = ', FIELD_IDS {id: 1, tags: {__duckdb_field_id: 3, element: 9}, kind: 5}';

async function scan(store: Store, part: FilePart, fields: Field[]) {
  const { result } = await runFileWork({ engine, store, cache: new FileCache(tempDir()) }, {}, async (work) =>
    queryRows(work.duck, `FROM ${await scanDataFiles(work, [part], fields)} ORDER BY pos`),
  );
  return result;
}

test.each([
  ['ids', WITH_IDS],
  ['names', ', PARQUET_VERSION v2'],
])('an excerpt by %s reads as the whole file does', async (name, options) => {
  const file = await foreignFile(name, options);
  const part = { ...file, span: { first: 4096, rows: 4096 } };
  for (const fields of [[kind, id, tags, added], [added]]) {
    fetched = 0;
    const rows = await scan(remote, part, fields);
    expect(fetched).toBeGreaterThan(0);
    expect(fetched).toBeLessThan(file.bytes / 15);
    expect(rows).toHaveLength(4096);
    expect(rows[0]).toMatchObject({ pos: 4096n, f20: null });
    expect(rows).toEqual(await scan(local, part, fields));
  }
});

test('bounds are read for a widened column, and not for one of another type', async () => {
  const outline = (await outlineOf(remote, await foreignFile('bounds', WITH_IDS)))!;
  expect(outline.boundsOf(id)[0]).toEqual({ min: -5n, max: 2042n });
  expect(outline.boundsOf({ ...id, type: 'date' })).toEqual([]);
  expect(outline.boundsOf(added)).toEqual([]);
});

test('a file is fetched whole if the table misstates it, and refused if its footer is damaged', async () => {
  for (const [name, misstated] of [
    ['size', { bytes: 300_000 }],
    ['rows', { records: 5 }],
  ] as const) {
    const file = { ...(await foreignFile(name)), ...misstated };
    expect(await outlineOf(remote, file)).toBeUndefined();
    expect(await scan(remote, file, [id])).toHaveLength(ROWS);
  }
  const file = await foreignFile('damaged');
  const path = join(dir, 'damaged');
  writeFileSync(path, readFileSync(path).fill(0xff, file.bytes - 2000, file.bytes - 8));
  await expect(scan(remote, file, [id])).rejects.toThrow();
});

import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { createEngine } from '../../src/batch/duckdb-engine.js';
import { scanDataFiles } from '../../src/lake/parquet/data-scan.js';
import { FileCache } from '../../src/lake/work/file-cache.js';
import { fieldColumn, queryRows, runFileWork } from '../../src/lake/work/file-work.js';
import { openStore } from '../../src/storage/open.js';
import { defer, tempDir } from '../support/cleanup.js';

test('a column that a file leaves out is read from its constants, and one that it has from the file', async () => {
  const dir = tempDir();
  const engine = createEngine({ dataDir: dir });
  defer(() => engine.close());
  const fields = [
    { id: 1, name: 'id', type: 'int', required: false },
    { id: 2, name: 'region', type: 'string', required: false, 'initial-default': 'none' },
  ];
  const contents = [
    ['1 AS id', { 2: "l'est" }],
    ['2 AS id', { 2: null }],
    ['3 AS id', undefined],
    ["4 AS id, 'own' AS region", { 2: 'unused' }],
  ] as const;

  const tools = { engine, store: openStore({}), cache: new FileCache(dir) };
  const { result } = await runFileWork(tools, {}, async (work) => {
    const files = [];
    for (const [index, [columns, constants]] of contents.entries()) {
      const path = join(dir, `${index}.parquet`);
      await work.duck.run(`COPY (SELECT ${columns}) TO '${path}'`);
      files.push({
        path: pathToFileURL(path).href,
        records: 1,
        bytes: 0,
        specId: 0,
        partition: [],
        constants,
      });
    }
    const scan = await scanDataFiles(work, files, fields);
    return queryRows(work.duck, `SELECT ${fieldColumn(2)} AS region FROM ${scan} ORDER BY file`);
  });
  expect(result.map(({ region }) => region)).toEqual(["l'est", null, 'none', 'own']);
});

import { join } from 'node:path';
import { expect, test } from 'vitest';
import { writeDataFiles } from '../../src/lake/parquet/data-files.js';
import { FileCache } from '../../src/lake/work/file-cache.js';
import { queryRows, runFileWork } from '../../src/lake/work/file-work.js';
import { rewriteFiles } from '../../src/lake/maintain/rewrite.js';
import { createEngine } from '../../src/batch/duckdb-engine.js';
import { ExampleTable } from '../format/example-table.js';
import { tableOf } from '../support/iceberg.js';
import { defer, tempDir } from '../support/cleanup.js';

test('the place of every row is known when several threads rewrite an unsorted table', async () => {
  const { metadata, files } = new ExampleTable();
  const table = tableOf(metadata, files.store);
  const dir = tempDir();
  const engine = createEngine({ dataDir: dir, threads: 2 });
  defer(() => engine.close());
  const run = async (work) =>
    (await runFileWork({ engine, store: files.store, cache: new FileCache(dir) }, {}, work)).result;

  const inputs = [];
  for (const [file, rows] of [20, 30_000, 150, 2, 30_000, 3000].entries()) {
    const query = `SELECT ${file} * 100000 + range AS f1, now() AS f2, today() AS f3, 1.5::DECIMAL(9, 2) AS f4,
      NULL::UUID AS f5 FROM range(${rows}) ORDER BY f1`;
    const [written] = await run((work) => writeDataFiles(work, { table, query, rows, bytes: rows }));
    inputs.push({ file: written, deletes: [] });
  }

  const moves = join(dir, 'moves.parquet');
  const policy = { targetBytes: 1e8, maxRecords: Infinity };
  for (let round = 0; round < 5; round++) {
    const { outputs } = await run((work) => rewriteFiles(work, table, inputs, policy, moves));
    const inPlace = `SELECT count(*)::INTEGER AS rows FROM '${moves}'
      JOIN '${files.store.localPath(outputs[0].path)}' stored ON n = stored.file_row_number AND id = file * 100000 + pos`;
    expect(await engine.run((duck) => queryRows(duck, inPlace))).toEqual([{ rows: 63_172 }]);
  }
});

import { expect, test } from 'vitest';
import { createEngine } from '../../src/batch/duckdb-engine.js';
import { streamChunks } from '../../src/batch/duckdb-stream.js';
import { asTable } from '../../src/cli/query-output.js';
import { defer, tempDir } from '../support/cleanup.js';

test('columns line up beside wide characters, emoji and combining accents', async () => {
  const engine = createEngine({ dataDir: tempDir() });
  defer(() => engine.close());
  const sql = `FROM (VALUES ('東京都', 1), ('👍', 2), ('e\u0301', 3), ('abc', 4)) AS given("名前", "数") ORDER BY 2`;
  let printed = '';
  await engine.run(async (duck) => {
    for await (const text of asTable(await streamChunks(duck, sql))) printed += text;
  });
  expect(printed.split('\n')).toEqual([
    '名前    数',
    '------  --',
    '東京都   1',
    '👍       2',
    'e\u0301        3',
    'abc      4',
    '(4 rows)',
    '',
  ]);
});

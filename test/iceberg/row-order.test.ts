import { beforeAll, describe, expect, it } from 'vitest';
import { fileList } from '../../src/batch/duckdb-sql.js';
import { Rig, type FedTable } from './rig.js';
import { shapeOf } from './spools.js';

const ROWS = 30_000;
const shape = shapeOf('id int8 key', 'rank int4');
const range = (first, count) => Array.from({ length: count }, (_, index) => first + index);

describe.each([1, 2])('with %i threads', (threads) => {
  let rig: Rig;
  beforeAll(async () => void (rig = await Rig.start({ threads })));

  async function storedIds(table: FedTable) {
    const [{ store }, files] = [await table.load(), await table.files()];
    const source = `read_parquet(${fileList(files.map(({ file }) => store.localPath(file.path)!))})`;
    const sql = `SELECT id::INTEGER FROM ${source} ORDER BY file_row_number`;
    return rig.engine.run(async (duck) => (await duck.runAndReadAll(sql)).getColumns()[0]);
  }

  it.each([
    ['in order', [range(0, ROWS)]],
    ['in order but for the last', [[...range(1, ROWS - 1), 0]]],
    ['in order within each of two spools', [range(ROWS / 2, ROWS / 2), range(0, ROWS / 2)]],
    ['in order within each chunk of the engine', [[...range(ROWS - 2048, 2048), ...range(0, ROWS - 2048)]]],
  ])('a file is sorted when its rows come %s', async (_, parts) => {
    const table = rig.table(shape);
    const spools = parts.map((ids) =>
      rig.spools.changes(
        shape,
        ids.map((id) => ['I', id, 0]),
      ),
    );
    await table.commit([], { spools });
    expect(await storedIds(table)).toEqual(range(0, ROWS));
  });

  it.each([
    ['neither', []],
    ['the first', [5]],
    ['the second', [ROWS - 5]],
    ['each', [5, ROWS - 5]],
  ])('two large spools of inserts are whole when %s has a value to rescue', async (_, odd) => {
    const wide = shapeOf('id int8 key', 'day date', 'note text');
    const table = rig.table(wide);
    const line = (id) => ['I', id, odd.includes(id) ? 'infinity' : '2020-01-01', 'x'.repeat(600)];
    const spools = [0, ROWS / 2].map((first) => rig.spools.changes(wide, range(first, ROWS / 2).map(line)));
    spools[1].startsSecondHalf = true;
    expect(await table.commit([], { spools })).toBe(odd.length);
    expect(await table.files()).toHaveLength(threads === 1 ? 2 : 1);
    expect((await table.rows('id')).flat()).toEqual(range(0, ROWS));
    if (odd.length === 0) return;
    const rescued = (await table.rows('id, _rescued')).filter(([, text]) => text !== null);
    expect(rescued).toEqual(odd.map((id) => [id, '{"day":"infinity"}']));
  });

  it.each([
    ['its key', (id) => id],
    ['another column', (id) => -id],
    ['runs of its key, each as long as a chunk', (id) => (id + 2048) % ROWS],
  ])('rows are found in a file that is sorted by %s', async (_, rankOf) => {
    const table = rig.table(shape, { sort_by: ['rank'] });
    const ids = range(-ROWS / 2, ROWS);
    await table.copy(ids.map((id, index) => [id, rankOf(index)]));
    await table.commit(ids.filter((id) => id % 7 === 0).map((id) => ['D', id]));
    expect((await table.rows('id')).flat()).toEqual(ids.filter((id) => id % 7 !== 0));
  });
});

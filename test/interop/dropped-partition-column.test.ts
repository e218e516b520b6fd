import { beforeAll, describe, expect, test } from 'vitest';
import { Rig, type FedTable } from '../iceberg/rig.js';
import { shapeOf } from '../iceberg/spools.js';
import { runCliOk } from '../support/cli.js';
import { EARLIER_SPARKS, postgresCatalog, pyiceberg, READERS } from '../support/outside/readers.js';
import { saveTables } from '../support/pipelines.js';
import { createDatabase } from '../support/postgres.js';
import { startRestCatalog } from '../support/rest-catalog.js';

describe('once former partition columns are dropped,', () => {
  let rig: Rig;
  let table: FedTable;
  let snapshotId: bigint;

  beforeAll(async () => {
    rig = await Rig.start();
    table = rig.table(shapeOf('first int4', 'n int4 key', 'region text', 'at date', 'kind text'), {
      partition_by: ['region', 'kind', 'month(at)'],
      sort_by: ['region'],
    });
    await table.copy([
      [0, 1, 'eu', '2030-01-01', 'a'],
      [0, 2, 'eu', '2030-01-01', 'a'],
      [0, 3, 'eu', '2030-01-01', 'a'],
      [0, 4, 'us', '2030-02-01', 'b'],
      [0, 5, 'us', '2030-02-01', 'b'],
    ]);
    await table.commit([['D', 0, 1]]);
    snapshotId = (await table.load()).metadata['current-snapshot-id']!;

    Object.assign(table.source.settings, { partition_by: [], sort_by: [] });
    table.shape = shapeOf('first int4', 'n int4 key', null, null, 'kind text');
    await table.commit([['U', 0, 4, 'c']]);
    // The column that stood in for the dropped ones goes too.
    table.shape = shapeOf(null, 'n int4 key', null, null, 'kind text');
    await table.commit([['D', 2]]);
  });

  test.each([...EARLIER_SPARKS, ...READERS])('$name reads the table, also as it was', async (reader) => {
    const ref = { catalog: postgresCatalog(rig.db), name: ['public', table.id.name] };
    expect(await reader.rows(ref)).toEqual([
      { n: 3, kind: 'a' },
      { n: 4, kind: 'c' },
      { n: 5, kind: 'b' },
    ]);
    expect(await reader.select(ref, 'n', ["kind = 'b'", 'n = 3'])).toEqual({
      "kind = 'b'": [5],
      'n = 3': [3],
    });
    expect(await reader.rows(ref, { snapshotId })).toMatchObject([
      { n: 2, region: 'eu' },
      { n: 3, region: 'eu' },
      { n: 4, region: 'us' },
      { n: 5, region: 'us' },
    ]);
  });
});

test('in a REST catalog, upkeep empties the spec of a dropped column, and removes it after its snapshots', async () => {
  const [db, { uri, warehouse }] = await Promise.all([createDatabase(), startRestCatalog()]);
  const save = (config: object) =>
    saveTables(db, 'p', ['t'], { catalog_type: 'rest', catalog_uri: uri, warehouse, ...config });
  const table = { catalog: { type: 'rest', uri, warehouse }, name: ['public', 't'] } as const;
  const specs = () => pyiceberg.script('result = sorted(table.specs())', table);
  await db.query(`CREATE TABLE t (n int PRIMARY KEY, region text);
    INSERT INTO t SELECT n, 'r' || n % 2 FROM generate_series(1, 10) n`);
  await save({ partition_by: ['region'] });
  await runCliOk(['run', '--once'], { db });
  await save({});
  await db.query('ALTER TABLE t DROP region; DELETE FROM t WHERE n = 1');
  await runCliOk(['run', '--once'], { db });
  await runCliOk(['maintain'], { db });
  expect(await specs()).toEqual([0, 1]);

  await save({ maintenance: { max_snapshots: 1 } });
  await runCliOk(['maintain'], { db });
  expect(await specs()).toEqual([1]);
  for (const reader of EARLIER_SPARKS) await reader.expectEqual(table, db, 't');
});

// What the first release wrote misleads Spark. Upkeep must mend it from the lake alone, and only once.
import { expect, test } from 'vitest';
import { TableFiles } from '../../sinks/iceberg/table/table-files.js';
import { LocalStore } from '../../src/storage/local.js';
import { tempDir } from '../support/cleanup.js';
import { runCliOk, startCli } from '../support/cli.js';
import { lakeMetadata } from '../support/lake.js';
import { duckdb, EARLIER_SPARKS, postgresCatalog, READERS, spark } from '../support/outside/readers.js';
import { createDatabase, type TestDatabase } from '../support/postgres.js';
import { buildRelease, FIRST_RELEASE } from '../support/release.js';

const SEVENTH = "id = '8f14e45f-ceea-167a-5a36-dedd4bea2543'";
const [, ICEBERG_1_7] = EARLIER_SPARKS;
const refOf = (db: TestDatabase, name: string) => ({ catalog: postgresCatalog(db), name: ['public', name] });

async function dataFiles(db: TestDatabase, name: string): Promise<string[]> {
  const live = await new TableFiles(new LocalStore()).live(await lakeMetadata(db, `public.${name}`));
  return live.map(({ file }) => file.path).sort();
}

async function releasedLake() {
  const [db, start] = await Promise.all([createDatabase(), buildRelease(FIRST_RELEASE)]);
  const release = async (...args: string[]) => {
    const { code, output } = await start(args, { db }).exited;
    expect(code, output).toBe(0);
  };
  const warehouse = tempDir();
  const save = (config: object) =>
    db.query("SELECT tide.relay_set_tables('p', '{public.*}', $1)", [{ warehouse, ...config }]);
  await db.query(`
    CREATE TABLE uuids AS SELECT n, md5(n::text)::uuid AS id FROM generate_series(1, 50) n;
    CREATE TABLE floats AS SELECT n, ('{1,NaN,2}'::float8[])[n] AS f FROM generate_series(1, 3) n;
    CREATE TABLE regions AS SELECT n, 'r' || n % 2 AS region, NULL::uuid AS unused FROM generate_series(1, 4) n;
    ALTER TABLE uuids ADD PRIMARY KEY (id);
    ALTER TABLE floats ADD PRIMARY KEY (n);
    ALTER TABLE regions ADD PRIMARY KEY (n)`);
  await release('init');
  await save({ tables: { regions: { partition_by: ['region'] } } });
  await release('run', '--once');
  await save({ maintenance: { interval_seconds: 0.1 } });
  await db.query(
    'ALTER TABLE regions DROP region; DELETE FROM regions WHERE n = 1; DELETE FROM uuids WHERE n = 1',
  );
  await release('run', '--once');
  return db;
}

const specsOf = async (db: TestDatabase) =>
  JSON.stringify((await lakeMetadata(db, 'public.regions'))['partition-specs']);

test('tideberg maintain mends the files and specs of the first release, once', async () => {
  const db = await releasedLake();
  expect(await spark.select(refOf(db, 'uuids'), 'n', [SEVENTH])).toEqual({ [SEVENTH]: [] });
  await expect(ICEBERG_1_7!.select(refOf(db, 'uuids'), 'n', ["upper(id) = ''"])).rejects.toThrow(
    'Unsupported type: UTF8String',
  );
  await expect(ICEBERG_1_7!.rows(refOf(db, 'regions'))).rejects.toThrow('Type cannot be null');

  await runCliOk(['init'], { db });
  await runCliOk(['maintain'], { db });
  for (const reader of [...EARLIER_SPARKS, ...READERS]) {
    expect(await reader.select(refOf(db, 'uuids'), 'n', [SEVENTH]), reader.name).toEqual({ [SEVENTH]: [7] });
    await reader.expectEqual(refOf(db, 'regions'), db, 'regions');
  }
  await ICEBERG_1_7!.expectEqual(refOf(db, 'uuids'), db, 'uuids');
  expect(await spark.select(refOf(db, 'floats'), 'n', ['f > 5'])).toEqual({ 'f > 5': [2] });

  const pointers = () => db.rows('SELECT metadata_location FROM tide.iceberg_tables ORDER BY 1');
  const mended = await pointers();
  await runCliOk(['maintain'], { db });
  expect(await pointers()).toEqual(mended);
});

test('so does a relay whose tables are idle, and it leaves sound files alone', async () => {
  const db = await releasedLake();
  const before = { uuids: await dataFiles(db, 'uuids'), regions: await dataFiles(db, 'regions') };
  const relay = startCli(['run'], { db });
  await relay.waitFor(async () => (await dataFiles(db, 'uuids'))[0] !== before.uuids[0]);
  await relay.waitFor(async () => (await specsOf(db)).includes('void'));

  expect(await spark.select(refOf(db, 'uuids'), 'n', [SEVENTH])).toEqual({ [SEVENTH]: [7] });
  await ICEBERG_1_7!.expectEqual(refOf(db, 'regions'), db, 'regions');
  expect(await duckdb.select(refOf(db, 'regions'), 'n', ['n > 2'])).toEqual({ 'n > 2': [3, 4] });
  expect(await dataFiles(db, 'regions')).toEqual(before.regions);
  const { snapshots } = await lakeMetadata(db, 'public.uuids');
  expect(snapshots.map(({ summary }) => summary.operation)).toEqual(['append', 'delete', 'replace']);
});

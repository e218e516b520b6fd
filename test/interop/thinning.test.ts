import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { HISTORY_TAG } from '../../sinks/iceberg/clean-up/thinning.js';
import { tempDir } from '../support/cleanup.js';
import { runCliOk, startCli } from '../support/cli.js';
import {
  type CatalogRef,
  duckdb,
  EARLIER_SPARKS,
  postgresCatalog,
  pyiceberg,
  READERS,
  spark,
} from '../support/outside/readers.js';
import { call } from '../support/outside/server.js';
import { saveTables } from '../support/pipelines.js';
import { createDatabase } from '../support/postgres.js';
import { startRestCatalog } from '../support/rest-catalog.js';

/** Enough for the metadata to be compressed, and for several rounds of thinning. */
const [MAX_SNAPSHOTS, COMMITS] = [104, 130];

interface Facts {
  location: string;
  /** Oldest first. */
  snapshots: string[];
  ancestors: number;
  tagged: string;
}

const FACTS = `from pyiceberg.table.snapshots import ancestors_of
result = {"location": table.metadata_location, "tagged": str(table.refs()["${HISTORY_TAG}"].snapshot_id),
  "snapshots": [str(s.snapshot_id) for s in sorted(table.snapshots(), key=lambda s: s.sequence_number)],
  "ancestors": len(list(ancestors_of(table.current_snapshot(), table.metadata)))}`;

/** Commit number n raises `step` to n in one of 50 rows, so the highest step tells what a snapshot must hold. */
async function busyTable(config: object) {
  const db = await createDatabase();
  await db.query(`CREATE TABLE items (id int PRIMARY KEY, step int);
    INSERT INTO items SELECT n, 0 FROM generate_series(0, 49) n`);
  const maintenance = { max_snapshots: MAX_SNAPSHOTS, query_grace_seconds: 0 };
  await saveTables(db, 'items', ['items'], { ...config, flush_interval_ms: 0, maintenance });
  const relay = startCli(['run', '--log-level', 'debug'], { db });
  await relay.waitForOutput(/"Copied"/);
  for (let step = 1; step <= COMMITS; step++) {
    await db.query('UPDATE items SET step = $1 WHERE id = $1 % 50', [step]);
    await relay.waitFor(() => relay.output.split('"Committed"').length > step);
  }
  expect((await relay.stop()).output).not.toMatch(/Upkeep failed/);
  await runCliOk(['maintain'], { db });
  return db;
}

const rowsAt = (step: number) =>
  `SELECT id, greatest(0, ${step} - (${step} + 50 - id) % 50) AS step FROM items`;

async function expectWholeHistory(
  db: { url: string },
  catalog: CatalogRef,
  readers = READERS,
): Promise<Facts> {
  const table = { catalog, name: ['public', 'items'] };
  const facts = await pyiceberg.script<Facts>(FACTS, table);
  expect(facts.location).toMatch(/\.gz\.metadata\.json$/);
  expect(facts.snapshots.length).toBeLessThanOrEqual(MAX_SNAPSHOTS);
  const thinned = facts.snapshots.slice(0, -facts.ancestors);
  expect(thinned.length).toBeGreaterThan(10);
  expect(facts.tagged).toBe(thinned.at(-1));
  for (const [index, snapshotId] of thinned.entries()) {
    const step = Math.max(...(await pyiceberg.rows(table, { snapshotId })).map((row) => Number(row.step)));
    if (index === 0) expect(step).toBe(0);
    const isAnEnd = index === 0 || snapshotId === facts.tagged;
    for (const reader of isAnEnd ? readers : [pyiceberg])
      await reader.expectEqual(table, db, rowsAt(step), { snapshotId });
  }
  for (const reader of readers) await reader.expectEqual(table, db, 'items');
  return facts;
}

test('thinned, compressed history reads whole, also by the version hint, and survives expiry by Spark', async () => {
  const warehouse = tempDir();
  const db = await busyTable({ warehouse });
  const catalog = postgresCatalog(db);
  await expectWholeHistory(db, catalog);
  for (const reader of [pyiceberg, duckdb])
    await reader.expectEqual({ metadataLocation: `${warehouse}/public/items` }, db, 'items');

  await spark.sql(catalog, "CALL system.expire_snapshots('public.items', TIMESTAMP '2100-01-01 00:00:00')");
  await pyiceberg.expectEqual({ catalog, name: ['public', 'items'] }, db, 'items');
  await db.query('UPDATE items SET step = -1 WHERE id = 7');
  await runCliOk(['run', '--once'], { db });
  await runCliOk(['verify'], { db });
});

test('a REST catalog takes thinning and compresses its metadata', async () => {
  const { uri, warehouse } = await startRestCatalog();
  const db = await busyTable({ catalog_type: 'rest', catalog_uri: uri, warehouse });
  await expectWholeHistory(db, { type: 'rest', uri, warehouse }, [...READERS, EARLIER_SPARKS[0]!]);
});

test("the tag keeps Iceberg 1.4's expiry from deleting live files, as it does without", async () => {
  const db = await createDatabase();
  await db.query(`CREATE TABLE tagged (id int PRIMARY KEY); CREATE TABLE bare (id int PRIMARY KEY);
    INSERT INTO tagged VALUES (0); INSERT INTO bare VALUES (0)`);
  const maintenance = { max_snapshots: 20, compaction: false };
  await saveTables(db, 'p', ['tagged', 'bare'], { flush_interval_ms: 0, maintenance });
  const relay = startCli(['run', '--log-level', 'debug'], { db });
  await runCliOk(['wait'], { db });
  for (let id = 1; id <= 30; id++) {
    await db.query(`INSERT INTO tagged VALUES (${id}); INSERT INTO bare VALUES (${id})`);
    await relay.waitFor(() => relay.output.split('"Committed"').length > 2 * id);
  }
  await relay.stop();

  const catalog = postgresCatalog(db);
  const path = fileURLToPath(new URL('expire_by_java.py', import.meta.url));
  await call('spark_1_4', 'spark_job', { catalog, path, args: ['public.tagged'] });
  await call('spark_1_4', 'spark_job', { catalog, path, args: ['public.bare', HISTORY_TAG] });
  await pyiceberg.expectEqual({ catalog, name: ['public', 'tagged'] }, db, 'tagged');
  await expect(pyiceberg.rows({ catalog, name: ['public', 'bare'] })).rejects.toThrow(/No such file/);
});

import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ENTRY_BYTES } from '../../src/lake/merge/position-index.js';
import { currentSnapshot } from '../../sinks/iceberg/format/metadata.js';
import { TableFiles } from '../../sinks/iceberg/table/table-files.js';
import { tempDir } from '../support/cleanup.js';
import { runCliOk } from '../support/cli.js';
import { lakeMetadata, lakeRows } from '../support/lake.js';
import { createDatabase } from '../support/postgres.js';
import { eventually } from '../support/wait-for.js';
import { mirroredTable } from './mirrored-table.js';

const maintenance = { max_snapshots: 10, query_grace_seconds: 0, interval_seconds: 0.5 };

test('many small commits leave few files, manifests and snapshots, and an idle table is left alone', async () => {
  const table = await mirroredTable({ maintenance }, 2000);
  await table.churn(30);
  await table.change(
    ...Array(10).fill('UPDATE items SET amount = amount + 1 WHERE id = (SELECT min(id) FROM items)'),
  );

  const files = new TableFiles(table.store);
  await eventually(async () => {
    const metadata = await table.metadata();
    expect(metadata.snapshots.length).toBeLessThanOrEqual(10);
    expect((await files.all(metadata)).length).toBeLessThanOrEqual(16);
    expect((await files.manifests(currentSnapshot(metadata))).length).toBeLessThanOrEqual(16);
    const retained = await Promise.all(metadata.snapshots.map((snapshot) => files.all(metadata, snapshot)));
    const names = new Set(retained.flat().map((file) => file.path.split('/').at(-1)));
    expect(await table.filesIn('data')).toEqual([...names].sort());
  });
  expect((await table.relay.stop()).code).toBe(0);
  expect(table.relay.logs().filter((line) => /Upkeep failed/.test(line.msg))).toEqual([]);
  await table.digestsBySnapshot();
  await table.expectEqual();

  await runCliOk(['run', '--once'], { db: table.db });
  const settled = await table.filesIn('.');
  await runCliOk(['run', '--once'], { db: table.db });
  expect(await table.filesIn('.')).toEqual(settled);
});

test('every retained snapshot stays readable when the relay is killed at either commit of its upkeep', async () => {
  const table = await mirroredTable({ format_version: 3 });
  await table.churn(7);
  await table.relay.stop();
  const digests = await table.digestsBySnapshot();
  await table.configure({ maintenance: { ...maintenance, max_snapshots: 3 } });

  // The first commit is the compaction and the second the expiry.
  for (const landed of [0, 1]) {
    const gate = await table.holdCommits(`nextval('public.commits') > ${landed}`);
    table.start();
    const backend = await gate.reached();
    await table.relay.kill();
    await table.db.query('SELECT pg_terminate_backend($1, 60000)', [backend]);
    await gate.open();
    expect((await table.metadata()).snapshots).toHaveLength(8 + landed);
    expect(await table.digestsBySnapshot()).toMatchObject(digests);
  }

  await runCliOk(['run', '--once'], { db: table.db });
  await runCliOk(['maintain'], { db: table.db });
  expect(Object.keys(await table.digestsBySnapshot())).toHaveLength(3);
  await table.expectEqual();
});

test("an outbox's table is compacted by a relay that only runs once", async () => {
  const db = await createDatabase();
  await runCliOk(['init'], { db });
  await db.query("SELECT tide.outbox_create('events')");
  const config = { warehouse: tempDir(), maintenance: { min_input_files: 2 } };
  await db.query("SELECT tide.relay_set_outbox('events', 'events', 'iceberg', $1)", [config]);
  for (const count of [170, 150, 130]) {
    await db.query(
      `SELECT tide.outbox_publish('events', jsonb_build_object('n', md5(n::text))) FROM generate_series(1, ${count}) n`,
    );
    expect((await runCliOk(['run', '--once'], { db })).output).not.toMatch(/Upkeep failed/);
  }
  expect(currentSnapshot(await lakeMetadata(db, 'default.events')).summary['total-data-files']).toBe('1');
  expect(new Set((await lakeRows(db, 'default.events')).map((row) => row.dedup_key)).size).toBe(450);
});

test('small files are merged in the first minute, when large ones must wait', async () => {
  const table = await mirroredTable({ maintenance: 'on' }, 300_000);
  const copied = (await table.live()).map(({ file }) => file).filter((file) => file.bytes > 2 * 1024 * 1024);
  expect(copied.length).toBeGreaterThan(1);
  await table.churn(8);
  await table.relay.waitForOutput(/Compacted files/);
  const paths = (await table.live()).map(({ file }) => file.path);
  expect(paths).toEqual(expect.arrayContaining(copied.map((file) => file.path)));
});

test('a compacted file is indexed before a commit needs it', async () => {
  const table = await mirroredTable({ maintenance: { interval_seconds: 1 } }, 30_000);
  await table.change('DELETE FROM items WHERE id % 5 = 0');
  await table.relay.waitForOutput(/Compacted files/);
  const indexSizes = readdirSync(table.dataDir, { recursive: true, encoding: 'utf8' })
    .filter((name) => name.includes('/positions/'))
    .map((name) => statSync(join(table.dataDir, name)).size);
  expect(indexSizes).toContain(24_000 * ENTRY_BYTES);
  await table.change('DELETE FROM items WHERE id % 1000 = 1');
  await table.expectEqual();
});

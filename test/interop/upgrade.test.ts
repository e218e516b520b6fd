// The first release writes a lake of every kind and is killed, and today's code carries on without a new copy.
// Only the command line, SQL and outside readers are used, so that no refactoring has a reason to edit this file.
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { runCliOk, startCli } from '../support/cli.js';
import { type CatalogRef, duckdb, postgresCatalog, pyiceberg } from '../support/outside/readers.js';
import { createDatabase, startCluster, type TestDatabase } from '../support/postgres.js';
import { buildRelease, FIRST_RELEASE } from '../support/release.js';
import { startRestCatalog } from '../support/rest-catalog.js';

/** Each table and outbox starts with this many rows. All later changes together are far fewer. */
const ROWS = 1000;
const COPY_IN_LOG = /"msg":"[^"]*\b(cop(y|ying|ied)|reconcil\w+|read again)\b/i;

const TABLES = {
  v2: {},
  v3: { format_version: 3 },
  keyless: {},
  partitioned: { partition_by: ['bucket(4, id)'] },
  uuids: {},
  narrowed: { exclude_columns: ['note'] },
  appended: { mode: 'append' },
  changelog: { mode: 'changelog' },
  debezium: { wire_format: 'debezium' },
};
const OUTBOX_TABLES = {
  messages: {},
  envelopes: { wire_format: 'debezium' },
  latest: { mode: 'mirror', key: ['id'], column_types: { id: 'long', round: 'long' } },
};

const MESSAGES = 'tide.tide_outbox_messages';

/** What each table must hold, and the columns that Postgres cannot tell. */
const EXPECTED: Record<string, [source: string, ignore?: string[]]> = {
  v2: ['v2'],
  v3: ['v3'],
  keyless: ['keyless'],
  partitioned: ['partitioned'],
  uuids: ['uuids'],
  narrowed: ['SELECT id, total FROM narrowed'],
  appended: ["SELECT id, total, note FROM audit WHERE op IN ('read', 'insert')"],
  changelog: [
    'SELECT op AS _op, id, total, note FROM audit',
    ['_commit_lsn', '_ordinal', '_xid', '_commit_time', '_before', '_unchanged'],
  ],
  debezium: [
    `SELECT CASE op WHEN 'insert' THEN 'c' ELSE left(op, 1) END AS op,
       CASE WHEN op <> 'delete' THEN format('{"id":%s,"total":"%s","note":"%s"}', id, total, note) END AS after,
       CASE WHEN op = 'delete' THEN format('{"id":%s,"total":null,"note":null}', id) END AS before
     FROM audit`,
    ['source', 'ts_ms'],
  ],
  messages: [`SELECT id AS outbox_id, payload, headers, created_at FROM ${MESSAGES}`, ['dedup_key', 'op']],
  envelopes: [
    `SELECT 'outbox_events:' || id || ':0' AS dedup_key, CASE WHEN headers ->> 'op' = 'u' THEN payload END AS after
     FROM ${MESSAGES}`,
    ['before', 'source', 'op', 'ts_ms'],
  ],
  latest: [
    `SELECT outbox_id, payload, (payload -> 'id')::bigint AS id, (payload -> 'round')::bigint AS round
     FROM (SELECT DISTINCT ON (payload -> 'id') id AS outbox_id, payload, headers FROM ${MESSAGES}
           ORDER BY payload -> 'id', id DESC) last WHERE headers ->> 'op' = 'u'`,
    ['dedup_key', 'op', 'headers', 'created_at'],
  ],
};

const keyOf = (table: string, n: string) => (table === 'uuids' ? `md5((${n})::text)::uuid` : n);

async function createTables(db: TestDatabase): Promise<void> {
  for (const name of Object.keys(TABLES)) {
    const key = `${name === 'uuids' ? 'uuid' : 'bigint'} ${name === 'keyless' ? '' : 'PRIMARY KEY'}`;
    await db.query(`CREATE TABLE ${name} (id ${key}, total numeric(12, 2), note text)
      ${name === 'partitioned' ? 'PARTITION BY RANGE (id)' : ''}`);
  }
  await db.query(`ALTER TABLE keyless REPLICA IDENTITY FULL;
    CREATE TABLE low PARTITION OF partitioned FOR VALUES FROM (MINVALUE) TO (500);
    CREATE TABLE high PARTITION OF partitioned DEFAULT`);
  for (const name of Object.keys(TABLES)) {
    await db.query(
      `INSERT INTO ${name} SELECT ${keyOf(name, 'n')}, n * 1.25, 'row ' || n FROM generate_series(1, ${ROWS}) n`,
    );
  }
  // All tables get the same statements, so one trigger records the history of each.
  await db.query(`INSERT INTO keyless SELECT * FROM keyless WHERE id <= 50;
    CREATE TABLE audit AS SELECT 'read' AS op, * FROM changelog;
    CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      INSERT INTO audit VALUES (lower(TG_OP), coalesce(NEW.id, OLD.id), NEW.total, NEW.note); RETURN NULL;
    END $$;
    CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON changelog FOR EACH ROW EXECUTE FUNCTION audit()`);
}

const publish = (from: number, to: number, round: number, op: 'u' | 'd') =>
  `SELECT tide.outbox_publish('events', jsonb_build_object('id', n, 'round', ${round}), '{"op": "${op}"}')
   FROM generate_series(${from}, ${to}) n`;

/** Each round touches rows of the copy, and rows that the round before it wrote. */
async function change(db: TestDatabase, round: number): Promise<void> {
  for (const name of Object.keys(TABLES)) {
    const ids = (...numbers: number[]) => numbers.map((n) => keyOf(name, String(n))).join();
    await db.query(`INSERT INTO ${name} VALUES (${ids(ROWS + round)}, ${round}, 'new');
      UPDATE ${name} SET total = total + 1, note = 'round ${round}'
        WHERE id IN (${ids(1, 10 + round, 600 + round, ROWS + round - 1)});
      DELETE FROM ${name} WHERE id IN (${ids(20 + round, 600 + round - 1)})`);
  }
  await db.query(
    `${publish(round, round + 3, round, 'u')}; ${publish(100 + round, 100 + round, round, 'd')}`,
  );
}

interface Ancestor {
  id: string;
  operation: string;
  addedRows: number;
  files: string[];
}

/** The current snapshot and its ancestors, newest first. Rows are counted in the manifests, not the summary. */
const ANCESTORS = `
from pyiceberg.table.snapshots import ancestors_of
result = []
for snapshot in ancestors_of(table.current_snapshot(), table.metadata):
    files = [entry for manifest in snapshot.manifests(table.io) if manifest.content == 0
             for entry in manifest.fetch_manifest_entry(table.io)]
    result.append({
        "id": str(snapshot.snapshot_id),
        "operation": snapshot.summary.operation.value,
        "addedRows": sum(e.data_file.record_count for e in files if e.snapshot_id == snapshot.snapshot_id),
        "files": [e.data_file.file_path for e in files if e.data_file.record_count >= ${ROWS / 10}],
    })`;

const ancestorsOf = (catalog: CatalogRef, name: string) =>
  pyiceberg.script<Ancestor[]>(ANCESTORS, { catalog, name: ['lake', name] });

/** Signs that a table was copied again since `released`. Upkeep may rewrite files, and does so in a `replace`. */
function signsOfCopy(released: Ancestor, ancestors: Ancestor[]): string[] {
  const place = ancestors.findIndex(({ id }) => id === released.id);
  if (place < 0) return ["the release's snapshot is no ancestor"];
  const writes = ancestors
    .slice(0, place)
    .map((snapshot, index) => ({ ...snapshot, parent: ancestors[index + 1]! }))
    .filter(({ operation }) => operation !== 'replace');
  const added = writes.reduce((sum, { addedRows }) => sum + addedRows, 0);
  const dropped = writes.some(({ parent, files }) => parent.files.some((file) => !files.includes(file)));
  return [
    ...(added >= ROWS / 2 ? ['rows were added in bulk'] : []),
    ...(dropped ? ['files were dropped'] : []),
  ];
}

async function readFiles(bucket: string): Promise<Record<string, string>> {
  const names = (await readdir(bucket, { recursive: true })).filter((name) => name.endsWith('.jsonl'));
  return Object.fromEntries(
    await Promise.all(names.map(async (name) => [name, await readFile(join(bucket, name), 'utf8')] as const)),
  );
}

test('a lake of the first release is carried on after a kill, and nothing is copied again', async () => {
  const [startRelease, rest, cluster] = await Promise.all([
    buildRelease(FIRST_RELEASE),
    startRestCatalog(),
    startCluster(),
  ]);
  const db = await createDatabase({ cluster });
  const [dataDir, bucket] = [tempDir(), tempDir()];
  const runRelease = async (args: string[]) => {
    const { code, output } = await startRelease(args, { db }).exited;
    expect(code, output).toBe(0);
  };
  const sites: { name: string; config: object; catalog: CatalogRef }[] = [
    { name: 'builtin', config: { warehouse: tempDir() }, catalog: postgresCatalog(db) },
    {
      name: 'rest',
      config: { catalog_type: 'rest', catalog_uri: rest.uri, warehouse: rest.warehouse },
      catalog: { type: 'rest', uri: rest.uri },
    },
  ];
  const lakeTables = sites.flatMap((site) => Object.keys(EXPECTED).map((table) => ({ ...site, table })));

  await createTables(db);
  await runRelease(['init']);
  await db.query(`SELECT tide.outbox_create('events'); ${publish(1, ROWS, 0, 'u')}`);
  const saveOutbox = (name: string, sink: string, config: object) =>
    db.query("SELECT tide.relay_set_outbox($1, 'events', $2, $3)", [name, sink, config]);
  for (const { name, config } of sites) {
    const common = { ...config, namespace: 'lake', flush_interval_ms: 200 };
    const settings = { ...common, tables: TABLES };
    await db.query('SELECT tide.relay_set_tables($1, $2, $3)', [name, Object.keys(TABLES), settings]);
    for (const [table, own] of Object.entries(OUTBOX_TABLES))
      await saveOutbox(`${name}-${table}`, 'iceberg', { ...common, ...own, table });
  }
  await saveOutbox('files', 'object_storage', { provider: 'local', bucket, flush_interval_ms: 200 });

  const release = startRelease(['run'], { db, dataDir });
  await runRelease(['wait']);
  await change(db, 1);
  await runRelease(['wait']);
  // The kill finds the second round on its way, and the third is certain to be waiting.
  await change(db, 2);
  expect(await release.kill(), 'the release ran until it was killed').toMatchObject({ code: null });
  await change(db, 3);
  const released: Ancestor[] = [];
  for (const { catalog, table } of lakeTables) released.push((await ancestorsOf(catalog, table))[0]!);
  const releasedFiles = await readFiles(bucket);

  const relay = startCli(['run'], { db, dataDir });
  await runCliOk(['init'], { db });
  await runCliOk(['wait'], { db });
  await change(db, 4);
  await runCliOk(['wait'], { db });

  expect(relay.output).not.toMatch(COPY_IN_LOG);
  for (const [index, { name, catalog, table }] of lakeTables.entries()) {
    expect(signsOfCopy(released[index]!, await ancestorsOf(catalog, table)), `${name} ${table}`).toEqual([]);
    const [source, ignore] = EXPECTED[table]!;
    for (const reader of [pyiceberg, duckdb])
      await reader.expectEqual({ catalog, name: ['lake', table] }, db, source, { ignore });
  }
  const files = await readFiles(bucket);
  expect(files).toMatchObject(releasedFiles);
  const lines = Object.values(files).flatMap((text) => text.trimEnd().split('\n'));
  const messages = lines.map((line) => JSON.parse(line) as { outbox_id: number });
  expect(messages.sort((a, b) => a.outbox_id - b.outbox_id)).toMatchObject(
    await db.rows(`SELECT id::int AS outbox_id, payload, headers FROM ${MESSAGES} ORDER BY id`),
  );
  await runCliOk(['verify'], { db });

  // The release published a partitioned table as a whole, and its files do not tell their rows' partitions.
  const listed = (table: string) =>
    db.value('SELECT count(*)::int FROM pg_publication_rel WHERE prrelid = $1::regclass', [table]);
  await relay.waitFor(async () => (await listed('partitioned')) === 0);
  expect(await listed('low')).toBe(sites.length);
  await db.query("UPDATE partitioned SET id = id + 5000, note = 'moved' WHERE id BETWEEN 490 AND 510");
  await runCliOk(['wait'], { db });
  expect(relay.output).not.toMatch(COPY_IN_LOG);

  // A copy that is asked for must show in both kinds of evidence, or their silence above proved nothing.
  await db.query("SELECT tide.relay_resync('builtin', 'public.changelog')");
  await runCliOk(['wait', 'builtin'], { db });
  await relay.waitForOutput(COPY_IN_LOG);
  const index = lakeTables.findIndex(({ table }) => table === 'changelog');
  const ancestors = await ancestorsOf(postgresCatalog(db), 'changelog');
  expect(signsOfCopy(released[index]!, ancestors)).toContain('rows were added in bulk');

  await db.query('DROP TABLE low');
  await runCliOk(['wait'], { db });
  for (const { catalog } of sites)
    await pyiceberg.expectEqual({ catalog, name: ['lake', 'partitioned'] }, db, 'partitioned');
});

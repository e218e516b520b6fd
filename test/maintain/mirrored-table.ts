import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { openCatalog } from '../../sinks/iceberg/catalogs/open.js';
import { icebergFormat } from '../../sinks/iceberg/table-format.js';
import { TableFiles } from '../../sinks/iceberg/table/table-files.js';
import { createEngine } from '../../src/batch/duckdb-engine.js';
import { maintainNow } from '../../src/lake/maintain/maintain-now.js';
import { unlockedTable } from '../../src/lake/maintain/unlocked-table.js';
import { FileCache } from '../../src/lake/work/file-cache.js';
import { Connections } from '../../src/postgres/connections.js';
import { LocalStore } from '../../src/storage/local.js';
import { defer, tempDir } from '../support/cleanup.js';
import { runCliOk, startCli } from '../support/cli.js';
import { scanSnapshot } from '../support/iceberg.js';
import { expectMirrored, lakeMetadata } from '../support/lake.js';
import { createDatabase } from '../support/postgres.js';
import { waitFor } from '../support/wait-for.js';

const NAME = 'public.items';
const GATE = 4242;

/** A table of `rows` items that a live relay mirrors. Upkeep is external unless the config says otherwise. */
export async function mirroredTable(config = {}, rows = 200) {
  const db = await createDatabase();
  await db.query(`
    CREATE TABLE items (id int PRIMARY KEY, stage text, amount numeric(9, 2), tags text[], at timestamptz);
    INSERT INTO items SELECT n, 'new', n / 4.0, ARRAY[md5(n::text)], '2030-01-01Z'::timestamptz + n % 2 * interval '1 day'
    FROM generate_series(1, ${rows}) n`);
  await runCliOk(['init'], { db });
  const table = new MirroredTable(db, {
    warehouse: tempDir(),
    flush_interval_ms: 20,
    maintenance: 'external',
  });
  await table.configure(config);
  await table.start().waitFor(async () => (await table.metadata()).snapshots.length > 0);
  return table;
}

class MirroredTable {
  store = new LocalStore();
  engine = createEngine({ dataDir: tempDir(), threads: 2 });

  constructor(db, config) {
    Object.assign(this, { db, config });
    defer(() => this.engine.close());
  }

  async configure(changes) {
    this.config = { ...this.config, ...changes };
    await this.db.query("SELECT tide.relay_set_tables('items', '{items}', $1)", [this.config]);
  }

  start() {
    this.dataDir = tempDir();
    return (this.relay = startCli(['run', '--log-level', 'debug'], { db: this.db, dataDir: this.dataDir }));
  }

  metadata() {
    return lakeMetadata(this.db, NAME);
  }

  async live() {
    return new TableFiles(this.store).live(await this.metadata());
  }

  /** Each statement becomes a commit of its own. */
  async change(...statements) {
    const position = async () => (await this.metadata()).properties['tideberg.position'];
    for (const sql of statements) {
      const before = await position();
      await this.db.query(sql);
      await this.relay.waitFor(async () => (await position()) !== before);
    }
  }

  /** `count` commits, each of which inserts rows, updates an old and a recent one, and deletes one. */
  async churn(count) {
    for (let left = count; left > 0; left--) {
      await this.change(`
        INSERT INTO items SELECT top + n, 'new', n, '{}', '2030-01-01Z' FROM generate_series(1, 5) n, (SELECT max(id) AS top FROM items) s;
        UPDATE items SET amount = amount + 1, stage = 'paid' WHERE id IN (${left * 3}, (SELECT max(id) - 7 FROM items));
        DELETE FROM items WHERE id = (SELECT id FROM items ORDER BY md5(id::text) LIMIT 1)`);
    }
  }

  expectEqual() {
    return expectMirrored(this.db, NAME);
  }

  /** Fails for a snapshot that has lost a file. */
  async digestsBySnapshot() {
    const metadata = await this.metadata();
    const cache = new FileCache(tempDir());
    const digests = {};
    for (const snapshot of metadata.snapshots) {
      // Past every cache, which would hide a missing file.
      const files = new TableFiles(this.store);
      const manifests = (await files.manifests(snapshot)).map((manifest) => manifest.manifest_path);
      const listed = (await files.all(metadata, snapshot)).map((file) => file.path);
      for (const url of [snapshot['manifest-list'], ...manifests, ...listed]) await this.store.read(url);
      digests[snapshot['snapshot-id']] = await this.engine.run(async (duck) => {
        const from = await scanSnapshot({ duck, store: this.store, cache }, metadata, snapshot);
        return String(
          (await duck.runAndReadAll(`SELECT sum(hash(id, stage, amount)) FROM ${from}`)).getRows()[0],
        );
      });
    }
    return digests;
  }

  async path(...parts) {
    return join(this.store.localPath((await this.metadata()).location), ...parts);
  }

  async filesIn(folder) {
    const entries = readdirSync(await this.path(folder), { recursive: true, withFileTypes: true });
    return entries.flatMap((entry) => (entry.isFile() ? entry.name : [])).sort();
  }

  /** The table as another process has it. */
  async unlocked() {
    const database = new Connections({ url: this.db.url, maxConnections: 2 });
    defer(() => database.close());
    const catalog = await openCatalog(this.config, { database, log: pino({ enabled: false }) });
    const source = { kind: 'table', id: NAME, schema: 'public', name: 'items', settings: { mode: 'mirror' } };
    return unlockedTable(
      icebergFormat(catalog),
      source,
      (await this.metadata()).properties['tideberg.owner'],
    );
  }

  /** Runs all upkeep in this process. `intercept` may replace parts of the table, to act at a chosen moment. */
  async maintain(settings = {}, intercept = () => ({}), context = {}) {
    const table = await this.unlocked();
    return maintainNow({ ...table, ...intercept(table) }, settings, {
      engine: this.engine,
      cacheDir: tempDir(),
      log: pino({ enabled: false }),
      signal: new AbortController().signal,
      fence: async () => {},
      ...context,
    });
  }

  /** Stops each catalog commit for which the SQL condition holds, until `open` is called. */
  async holdCommits(condition) {
    const holder = await this.db.connect();
    await holder.query(`
      SELECT pg_advisory_lock(${GATE});
      DROP SEQUENCE IF EXISTS public.commits;
      CREATE SEQUENCE public.commits;
      CREATE OR REPLACE FUNCTION public.hold() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN IF ${condition} THEN PERFORM pg_advisory_xact_lock_shared(${GATE}); END IF; RETURN NULL; END $$;
      CREATE OR REPLACE TRIGGER hold BEFORE UPDATE ON tide.iceberg_tables EXECUTE FUNCTION public.hold()`);
    const waiting = `SELECT pid FROM pg_locks JOIN pg_stat_activity USING (pid)
      WHERE locktype = 'advisory' AND objid = ${GATE} AND NOT granted AND datname = current_database()`;
    return {
      reached: () => waitFor(() => this.db.value(waiting), { timeoutMs: 300_000 }),
      open: () => holder.query(`SELECT pg_advisory_unlock(${GATE})`),
    };
  }
}

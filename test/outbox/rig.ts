import { join } from 'node:path';
import { pino } from 'pino';
import { expect } from 'vitest';
import type { Catalog, LoadedTable } from '../../sinks/iceberg/catalogs/catalog.js';
import { openCatalog } from '../../sinks/iceberg/catalogs/open.js';
import { currentSchema } from '../../sinks/iceberg/format/metadata.js';
import { createEngine } from '../../src/batch/duckdb-engine.js';
import { runOnce, startRelay } from '../../src/index.js';
import type { Field } from '../../src/lake/model/fields.js';
import { FileCache } from '../../src/lake/work/file-cache.js';
import { Connections } from '../../src/postgres/connections.js';
import { installedDatabase } from '../control/installed.js';
import { defer, tempDir } from '../support/cleanup.js';
import { scanSnapshot } from '../support/iceberg.js';
import type { DatabaseOptions, TestDatabase } from '../support/postgres.js';

const log = pino({ level: process.env.TEST_LOG_LEVEL ?? 'silent' });
const EVENTS = { namespace: ['default'], name: 'events' };

/** The outbox `events`, the pipeline `p` that reads it, and its table `default.events`. */
export class Rig {
  private readonly scratch = tempDir();
  private readonly engine = createEngine({ dataDir: this.scratch, threads: 2 });
  private catalog: Catalog | undefined;

  constructor(
    readonly db: TestDatabase,
    readonly warehouse = join(tempDir(), 'lake'),
  ) {
    defer(() => this.engine.close());
  }

  static async create(config: object = {}, options?: DatabaseOptions): Promise<Rig> {
    const rig = new Rig(await installedDatabase({ replication: false, ...options }));
    await rig.db.query("SELECT tide.outbox_create('events')");
    await rig.configure(config);
    return rig;
  }

  async configure(config: object = {}): Promise<void> {
    await this.db.query("SELECT tide.relay_set_outbox('p', 'events', 'iceberg', $1)", [
      { warehouse: this.warehouse, flush_interval_ms: 50, ...config },
    ]);
  }

  /** A string is taken as JSON text, so that its numbers keep every digit. */
  async publish(payload: unknown, headers: object = {}, through: Pick<TestDatabase, 'query'> = this.db) {
    const json = typeof payload === 'string' ? payload : JSON.stringify(payload);
    await through.query("SELECT tide.outbox_publish('events', $1, $2)", [json, headers]);
  }

  async tryDeliver(url = this.db.url) {
    const [outcome] = await runOnce({ postgresUrl: url, dataDir: tempDir(), log });
    return outcome!.errors;
  }

  async deliver(url?: string): Promise<void> {
    expect(await this.tryDeliver(url)).toEqual([]);
  }

  start(url = this.db.url) {
    const relay = startRelay({ postgresUrl: url, dataDir: tempDir(), maxConnections: 2, log });
    defer(() => relay.stop());
    return relay;
  }

  async caughtUp(): Promise<void> {
    expect(await this.db.value("SELECT tide.relay_wait('p')")).toBe(true);
  }

  async openCatalog(): Promise<Catalog> {
    if (this.catalog) return this.catalog;
    const database = new Connections({ url: this.db.url });
    defer(() => database.close());
    return (this.catalog = await openCatalog({ warehouse: this.warehouse }, { database, log }));
  }

  async table(): Promise<LoadedTable | undefined> {
    return (await this.openCatalog()).load(EVENTS);
  }

  async fields(): Promise<Field[]> {
    return currentSchema((await this.table())!.metadata).fields;
  }

  /** As another engine would have made it. A name that ends in `!` is required. */
  async createTable(columns: Record<string, Field['type']>): Promise<void> {
    const fields = Object.entries(columns).map(([name, type], index) => ({
      id: index + 1,
      name: name.replace(/!$/, ''),
      required: name.endsWith('!'),
      type,
    }));
    await (await this.openCatalog()).create(EVENTS, { schema: { type: 'struct', 'schema-id': 0, fields } });
  }

  /** Rows as arrays. Longs and decimals come as text. */
  async select(columns: string, rest = 'ORDER BY ALL'): Promise<unknown[][]> {
    const table = await this.table();
    if (!table) return [];
    return this.engine.run(async (duck) => {
      const work = { duck, store: table.store, cache: new FileCache(this.scratch) };
      const rows = await scanSnapshot(work, table.metadata);
      return (await duck.runAndReadAll(`SELECT ${columns} FROM ${rows} ${rest}`)).getRowsJson();
    });
  }

  /** For payloads that are plain numbers. */
  async numbers(): Promise<unknown[]> {
    return (await this.select('payload::INTEGER')).flat();
  }

  deadLetters() {
    return this.db.rows(
      'SELECT outbox_id::int, error_message, attempt_count FROM tide.relay_dlq ORDER BY outbox_id',
    );
  }
}

import { readdirSync } from 'node:fs';
import { pino } from 'pino';
import type { Catalog } from '../../sinks/iceberg/catalogs/catalog.js';
import { openCatalog } from '../../sinks/iceberg/catalogs/open.js';
import { currentSchema, currentSnapshot } from '../../sinks/iceberg/format/metadata.js';
import { icebergFormat } from '../../sinks/iceberg/table-format.js';
import { TableFiles } from '../../sinks/iceberg/table/table-files.js';
import type { SourceTable, TableBatch } from '../../src/batch/batch.js';
import { createEngine, type EngineOptions } from '../../src/batch/duckdb-engine.js';
import type { Engine } from '../../src/batch/engine.js';
import type { Shape } from '../../src/batch/shape.js';
import type { Sink, SinkContext } from '../../src/batch/sink.js';
import type { TableSettings } from '../../src/batch/table-settings.js';
import { migrate } from '../../src/control/migrate.js';
import { spellType } from '../../src/lake/model/fields.js';
import type { MaintenanceConfig } from '../../src/lake/model/maintenance-config.js';
import { LakeSink } from '../../src/lake/sink.js';
import { FileCache } from '../../src/lake/work/file-cache.js';
import { Connections } from '../../src/postgres/connections.js';
import { defer, tempDir } from '../support/cleanup.js';
import { scanSnapshot } from '../support/iceberg.js';
import { createDatabase, type TestDatabase } from '../support/postgres.js';
import { type Cell, type Change, Spools } from './spools.js';

const log = pino({ level: 'silent' });

/** The built-in catalog and a local warehouse, for sinks that are fed by hand. */
export class Rig {
  readonly spools = new Spools(tempDir());
  private tables = 0;

  private constructor(
    readonly db: TestDatabase,
    readonly warehouse: string,
    readonly catalog: Catalog,
    readonly engine: Engine,
    private readonly database: Connections,
  ) {}

  /** With two threads by default, as on most machines, whatever this one has. */
  static async start(
    { memoryBytes, threads = 2 }: Partial<EngineOptions> = {},
    catalog: Partial<Parameters<typeof openCatalog>[0]> = {},
  ): Promise<Rig> {
    const db = await createDatabase();
    const database = new Connections({ url: db.url });
    defer(() => database.close());
    await migrate(database);
    const engine = createEngine({ dataDir: tempDir(), memoryBytes, threads });
    defer(() => engine.close());
    const warehouse = tempDir();
    return new Rig(
      db,
      warehouse,
      await openCatalog({ warehouse, ...catalog }, { database, log }),
      engine,
      database,
    );
  }

  /** A sink with an empty cache, as in another process. `faults` replaces methods of its catalog. */
  sink(
    context: Partial<SinkContext> = {},
    faults: Partial<Catalog> = {},
    maintenance: MaintenanceConfig = 'external',
  ): Sink {
    const catalog = Object.assign(Object.create(this.catalog) as Catalog, { close: () => {} }, faults);
    const sink = new LakeSink(icebergFormat(catalog), maintenance, {
      pipeline: 'test',
      owner: 'here/test',
      databaseName: this.db.name,
      database: this.database,
      engine: this.engine,
      cacheDir: tempDir(),
      log,
      signal: new AbortController().signal,
      fence: () => Promise.resolve(),
      storedPosition: () => Promise.resolve(undefined),
      ...context,
    });
    defer(() => sink.close());
    return sink;
  }

  table(shape: Shape, settings: Partial<TableSettings> = {}, sink = this.sink()): FedTable {
    const name = `t${++this.tables}`;
    const all = { mode: 'mirror', wire_format: 'native', ...settings } as const;
    return new FedTable(
      this,
      { kind: 'table', id: `public.${name}`, schema: 'public', name, settings: all },
      shape,
      sink,
    );
  }
}

/** Plays the source of one table. */
export class FedTable {
  position: string | undefined;
  private batches = 0;

  constructor(
    private readonly rig: Rig,
    readonly source: SourceTable,
    public shape: Shape,
    public sink: Sink,
  ) {}

  get id() {
    return { namespace: ['public'], name: this.source.settings.table ?? this.source.name };
  }

  batch(changes: Change[], more: Partial<TableBatch> = {}): TableBatch {
    const kind = this.source.settings.mode === 'mirror' ? 'changes' : 'events';
    return {
      table: this.source,
      shape: this.shape,
      expected: this.position,
      checkpoint: { position: `0/${++this.batches}` },
      spools: changes.length > 0 ? [this.rig.spools.changes(this.shape, changes, kind)] : [],
      ...more,
    };
  }

  /** Returns the number of rescued values, and throws the table's fault. */
  async commit(changes: Change[], more: Partial<TableBatch> = {}): Promise<number> {
    const batch = this.batch(changes, more);
    const [outcome] = await this.sink.commit([batch]);
    if (!outcome!.committed) throw outcome!.error;
    this.position = batch.checkpoint.position;
    return outcome!.rescuedValues;
  }

  async stage(...pieces: Cell[][][]): Promise<NonNullable<TableBatch['copy']>> {
    const { shape, source, sink, rig } = this;
    const staged = pieces.map((rows) => sink.stage(source, shape, rig.spools.rows(shape, rows), '1/F'));
    return { shape, pieces: await Promise.all(staged) };
  }

  async copy(...pieces: Cell[][][]): Promise<number> {
    return this.commit([], { copy: await this.stage(...pieces) });
  }

  async load() {
    return (await this.rig.catalog.load(this.id))!;
  }

  /** Sorted, with integers as numbers and other exact types as text. */
  async rows(columns = '*'): Promise<unknown[][]> {
    const { metadata, store } = await this.load();
    return this.rig.engine.run(async (duck) => {
      const rows = await scanSnapshot(
        { duck, store, cache: new FileCache(tempDir()) },
        metadata,
        currentSnapshot(metadata),
      );
      const result = await duck.runAndReadAll(`SELECT ${columns} FROM ${rows} ORDER BY ALL`);
      const raw = result.getRows();
      return result
        .getRowsJson()
        .map((row, r) => row.map((cell, c) => (typeof raw[r]![c] === 'bigint' ? Number(cell) : cell)));
    });
  }

  /** Each field as `id name type`, with `!` if it is required. */
  async fields(): Promise<string[]> {
    const { fields } = currentSchema((await this.load()).metadata);
    return fields.map(
      ({ id, name, type, required }) => `${id} ${name} ${spellType(type)}${required ? '!' : ''}`,
    );
  }

  async files() {
    const { metadata, store } = await this.load();
    return new TableFiles(store).live(metadata, undefined, { metrics: true });
  }

  /** The names of the files in the table's folder, whether or not a snapshot lists them. */
  async stored(): Promise<string[]> {
    const { metadata, store } = await this.load();
    const names = readdirSync(store.localPath(metadata.location)!, { recursive: true, encoding: 'utf8' });
    return names.filter((name) => /\.(parquet|puffin|avro)$/.test(name)).sort();
  }
}

import { type SourceTable, START_POSITION } from '../../../src/batch/batch.js';
import type { Shape } from '../../../src/batch/shape.js';
import type { SinkContext } from '../../../src/batch/sink.js';
import { asTableFault, hasKind, TidebergError } from '../../../src/errors.js';
import { displayName, type Catalog, type LoadedTable, type TableId } from '../catalogs/catalog.js';
import type { FileCache } from '../files/file-cache.js';
import type { TableMetadata } from '../format/metadata.js';
import type { MaintainedTable } from '../maintain/maintained-table.js';
import { damageOf, isClaimed, ownerMarks, requireWritable } from '../table/table-marks.js';
import { batchContent, type Content, encodingOf } from './content/content.js';
import { TableIndexes } from './rows/index-folder.js';
import { EMPTY_DRAFT, evolveDraft } from './schema/schema-draft.js';
import { newTableOf } from './schema/table-plan.js';

const CREATE_ATTEMPTS = 3;

/** One Iceberg table as this process last saw it, and the lock by which its commits take turns. */
export class TableHandle {
  readonly name: string;
  readonly indexes: TableIndexes;
  /** Files of commits whose outcome never became known. */
  readonly inDoubt = new Set<string>();
  /** The damage that the source has been told of. */
  reportedDamage: string | undefined;
  /** The warehouse holds a later state than the catalog, which was restored or cloned with its database. */
  catalogIsBehind = false;
  private seen: LoadedTable | undefined;
  private sightings = 0;
  private creating: Promise<LoadedTable> | undefined;
  private lastTurn: Promise<void> = Promise.resolve();

  constructor(
    readonly id: TableId,
    public source: SourceTable,
    readonly catalog: Catalog,
    readonly context: SinkContext,
    readonly cache: FileCache,
  ) {
    this.name = displayName(id);
    this.indexes = new TableIndexes(cache);
  }

  /** May be out of date, which a commit finds out by a conflict. */
  get loaded(): LoadedTable | undefined {
    return this.seen;
  }

  remember(table: LoadedTable | undefined): void {
    this.seen = table;
    this.sightings++;
  }

  async load(): Promise<LoadedTable | undefined> {
    const before = this.sightings;
    const table = await this.catalog.load(this.id);
    // A commit that ended meanwhile knows better.
    if (this.sightings === before) this.remember(table);
    return table;
  }

  requireWritable(metadata: TableMetadata, table = this.source): void {
    requireWritable(metadata, this.context.owner, table, this.name);
  }

  /** The table, created empty if there is none. */
  async ensure(table: SourceTable, content: Pick<Content, 'shape' | 'columnTypes'>): Promise<LoadedTable> {
    const loaded =
      this.seen ??
      (await (this.creating ??= this.create(table, content).finally(() => (this.creating = undefined))));
    this.requireWritable(loaded.metadata, table);
    return loaded;
  }

  /** As `ensure`, for the source's own shape. */
  async ensureFor(table: SourceTable, shape: Shape): Promise<LoadedTable> {
    if (table.kind === 'table') {
      const columnTypes = table.settings.column_types;
      return this.ensure(table, { shape: encodingOf(table).shape(shape), columnTypes });
    }
    const { engine, signal } = this.context;
    const empty = { table, shape, spools: [], expected: undefined, checkpoint: { position: START_POSITION } };
    return this.ensure(
      table,
      await engine.run((duck) => batchContent(this.context, duck, empty), { signal }),
    );
  }

  /** Waits for the lock, and returns the function that releases it. */
  async lock(): Promise<() => void> {
    const earlier = this.lastTurn;
    let release!: () => void;
    this.lastTurn = new Promise((resolve) => (release = resolve));
    await earlier;
    return release;
  }

  forUpkeep(): MaintainedTable {
    return {
      name: this.name,
      settings: () => this.source.settings,
      load: async () => this.requireOurs(await this.load()),
      expectFiles: (...expected) => this.indexes.buildEarly(...expected),
      exclusive: async (work) => {
        const release = await this.lock();
        try {
          return await work();
        } finally {
          release();
        }
      },
      commit: async (changes) => {
        this.remember(await this.catalog.commit({ table: this.requireOurs(this.seen), ...changes }));
      },
    };
  }

  private requireOurs(table: LoadedTable | undefined): LoadedTable {
    if (!table || !isClaimed(table.metadata)) {
      throw new TidebergError('table', `The Iceberg table ${this.name} was dropped or replaced.`);
    }
    this.requireWritable(table.metadata);
    // Expiry would erase the evidence, and the snapshots that could still be rolled forward to.
    const damage = damageOf(table.metadata, this.source);
    if (damage) throw new TidebergError('table', `${damage}.`);
    return table;
  }

  private async create(table: SourceTable, { shape, columnTypes }: Pick<Content, 'shape' | 'columnTypes'>) {
    const rules = { matching: 'name', oldRows: 'none', adopted: false, columnTypes } as const;
    const definition = newTableOf(
      asTableFault(() => evolveDraft(EMPTY_DRAFT, shape, rules)),
      shape,
      table.settings,
    );
    const properties = { ...definition.properties, ...ownerMarks(this.context.owner, table) };
    for (let attempt = 1; ; attempt++) {
      try {
        const created = await this.catalog.create(this.id, { ...definition, properties });
        this.remember(created);
        this.context.log.info({ table: table.id, destination: this.name }, 'Created the Iceberg table');
        return created;
      } catch (error) {
        if (!hasKind(error, 'conflict', 'unknown-outcome')) throw error;
        const existing = await this.load();
        if (existing) return existing;
        if (attempt === CREATE_ATTEMPTS) throw error;
      }
    }
  }
}

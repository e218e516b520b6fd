import { type SourceTable, START_POSITION } from '../../batch/batch.js';
import type { Shape } from '../../batch/shape.js';
import type { SinkContext } from '../../batch/sink.js';
import { asTableFault, hasKind, TidebergError } from '../../errors.js';
import { batchContent, type BatchContent, encodingOf } from '../encode/content.js';
import { Lock } from '../../lock.js';
import { Reconciliation } from '../merge/reconciliation.js';
import { TableIndexes } from '../merge/index-folder.js';
import type { LakeTable } from '../model/lake-table.js';
import { isClaimed, ownerProperties, requireWritable } from '../model/properties.js';
import type { TableFormat } from '../model/table-format.js';
import { displayName, type TableId } from '../model/table-id.js';
import type { MaintainedTable } from '../model/maintenance-job.js';
import { EMPTY_DRAFT, evolveDraft } from '../schema/schema-draft.js';
import { planNewTable } from '../schema/table-plan.js';
import type { FileCache } from '../work/file-cache.js';

const CREATE_ATTEMPTS = 3;

/** One lake table as this process last saw it, and the lock by which its commits take turns. */
export class TableHandle {
  readonly name: string;
  readonly indexes: TableIndexes;
  /** Files of commits whose outcome never became known. */
  readonly inDoubt = new Set<string>();
  /** The damage that the source has been told of. */
  reportedDamage: string | undefined;
  /** The warehouse holds a later state than the catalog, which was restored or cloned with its database. */
  catalogIsBehind = false;
  private seen: LakeTable | undefined;
  /** Counts the changes of `seen`, so that a slow load cannot overwrite a newer state. */
  private sightings = 0;
  private creating: Promise<LakeTable> | undefined;
  private reconciling: Promise<Reconciliation> | undefined;
  private readonly turns = new Lock();

  constructor(
    readonly id: TableId,
    public source: SourceTable,
    readonly format: TableFormat,
    readonly context: SinkContext,
    readonly cache: FileCache,
  ) {
    this.name = displayName(id);
    this.indexes = new TableIndexes(cache);
  }

  /** The state that was last seen. It may be out of date, and a commit on it then fails with a conflict. */
  get loaded(): LakeTable | undefined {
    return this.seen;
  }

  remember(table: LakeTable | undefined): void {
    this.seen = table;
    this.sightings++;
  }

  async load(): Promise<LakeTable | undefined> {
    const before = this.sightings;
    const table = await this.format.load(this.id);
    // If a commit ended during the load, the state that it returned is the newer one.
    if (this.sightings === before) this.remember(table);
    return table;
  }

  requireWritable(stored: LakeTable, table = this.source): void {
    requireWritable(stored, this.context.owner, table);
  }

  /** The table, created empty if there is none. */
  async ensure(table: SourceTable, content: Pick<BatchContent, 'shape' | 'columnTypes'>): Promise<LakeTable> {
    const loaded =
      this.seen ??
      (await (this.creating ??= this.create(table, content).finally(() => (this.creating = undefined))));
    this.requireWritable(loaded, table);
    return loaded;
  }

  /** As `ensure`, for the source's own shape. */
  async ensureFor(table: SourceTable, shape: Shape): Promise<LakeTable> {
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

  /** The comparison of a copy with the table. It lasts until a delivery has been tried, or the table is claimed anew. */
  async reconciliation(): Promise<Reconciliation> {
    // A compaction that holds the lock may finish. Later ones see that the table's files must stay where they are.
    this.reconciling ??= this.turns.holding(async () => {
      const known = this.seen!;
      return new Reconciliation(
        (await this.load().catch(() => known)) ?? known,
        await this.cache.scratchPath(),
      );
    });
    return this.reconciling;
  }

  endReconciliation(): void {
    this.reconciling?.then((ended) => ended.close()).catch(() => undefined);
    this.reconciling = undefined;
  }

  /** Waits for the lock, and returns the function that releases it. */
  lock(): Promise<() => void> {
    return this.turns.acquire();
  }

  forMaintenance(): MaintainedTable {
    return {
      name: this.name,
      cleanUp: this.format.cleanUp,
      settings: () => this.source.settings,
      load: async () => this.requireOurs(await this.load()),
      isBeingCompared: () => this.reconciling !== undefined,
      expectFiles: (...expected) => this.indexes.buildEarly(...expected),
      exclusive: (work) => this.turns.holding(work),
      commit: async (commit) => {
        this.requireOurs(this.seen);
        this.remember(await this.format.commit(commit));
      },
    };
  }

  private requireOurs(table: LakeTable | undefined): LakeTable {
    if (!table || !isClaimed(table)) {
      throw new TidebergError(
        'table',
        `The ${this.format.rules.name} table ${this.name} was dropped or replaced.`,
      );
    }
    this.requireWritable(table);
    // Maintenance leaves a damaged table alone. Expiry would remove the snapshots that show the damage, and could undo it.
    const damage = table.findDamage(this.source.settings.mode);
    if (damage) throw new TidebergError('table', `${damage}.`);
    return table;
  }

  private async create(
    table: SourceTable,
    { shape, columnTypes }: Pick<BatchContent, 'shape' | 'columnTypes'>,
  ) {
    const format = this.format.rules;
    const rules = { format, matching: 'name', oldRows: 'none', adopted: false, columnTypes } as const;
    const draft = asTableFault(() => evolveDraft(EMPTY_DRAFT, shape, rules));
    const planned = planNewTable(draft, shape, table.settings);
    const properties = { ...planned.properties, ...ownerProperties(this.context.owner, table) };
    for (let attempt = 1; ; attempt++) {
      try {
        const created = await this.format.create(this.id, planned.wantedTable, properties);
        this.remember(created);
        this.context.log.info(
          { table: table.id, destination: this.name },
          `Created the ${format.name} table`,
        );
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

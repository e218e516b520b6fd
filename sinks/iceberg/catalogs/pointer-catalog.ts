import type { Logger } from 'pino';
import { hasKind, messageOf, TidebergError } from '../../../src/errors.js';
import { displayName, type TableId, tableKey } from '../../../src/lake/model/table-id.js';
import { inParallel } from '../../../src/parallel.js';
import type { Store } from '../../../src/storage/store.js';
import type { NewTable } from '../format/changes.js';
import { parseMetadata, serializeMetadata } from '../format/metadata-json.js';
import type { TableMetadata } from '../format/metadata.js';
import { newTableMetadata } from '../format/new-table.js';
import { checkRequirements } from '../format/requirements.js';
import { withVoidsForDroppedColumns } from '../format/stranded-specs.js';
import { applyUpdates } from '../format/updates.js';
import type { Catalog, LoadedTable, TableCommit } from './catalog.js';
import { commitConflict, subjectOf, unknownOutcome } from './failures.js';
import { fallenOffLog, nextMetadataLocation, unusedLocation, writeVersionHint } from './metadata-files.js';
import { namespaceFolder } from './names.js';

/** A catalog service that stores only where each table's current metadata file is. */
export interface Pointers extends Pick<Catalog, 'identify' | 'list' | 'close'> {
  read(id: TableId): Promise<string | undefined>;
  /** Creates the table's namespace if it is missing. Returns the namespace's own folder, if it has one. */
  ensureNamespace(id: TableId): Promise<string | undefined>;
  /** Throws `conflict` unless the pointer is still at `from`. */
  swap(swap: Swap): Promise<void>;
  swapAll?(swaps: Swap[]): Promise<void>;
}

export interface Swap {
  /** Absent for a new table. */
  from?: LoadedTable;
  to: LoadedTable;
}

/**
 * A refusal that the service may give although it has made the change. It is believed only after the pointer has been
 * read again.
 */
export class DoubtfulRefusal extends TidebergError {
  constructor({ kind, message, remedy }: TidebergError) {
    super(kind, message, { remedy });
  }
}

const PARALLEL_TABLES = 8;

/** Writes metadata files and has a service swap its pointers. A file is removed only once it is sure to be unused. */
export class PointerCatalog implements Catalog {
  readonly commitAll?: Catalog['commitAll'];
  /** The last state seen of each table. Metadata files never change, so it holds while the pointer stays. */
  private readonly latest = new Map<string, LoadedTable>();

  constructor(
    protected readonly pointers: Pointers,
    protected readonly store: Store,
    private readonly warehouse: string | undefined,
    protected readonly log: Logger,
  ) {
    if (pointers.swapAll) this.commitAll = async (commits) => this.publish(commits.map((c) => this.plan(c)));
  }

  identify(namespace: string, name: string): TableId {
    return this.pointers.identify(namespace, name);
  }

  list(): AsyncIterable<TableId> {
    return this.pointers.list();
  }

  async load(id: TableId): Promise<LoadedTable | undefined> {
    const metadataLocation = await this.pointers.read(id);
    const known = this.latest.get(tableKey(id));
    if (metadataLocation === undefined) return undefined;
    if (known?.metadataLocation === metadataLocation) return known;
    try {
      const metadata = parseMetadata(await this.store.read(metadataLocation));
      const table = { id, metadata, metadataLocation, store: this.store, writesMetadata: true };
      this.latest.set(tableKey(id), table);
      return table;
    } catch (error) {
      // Another writer may have moved on and cleaned up since the pointer was read.
      if (hasKind(error, 'not-found') && (await this.pointers.read(id)) !== metadataLocation)
        return this.load(id);
      throw error;
    }
  }

  async create(id: TableId, definition: NewTable): Promise<LoadedTable> {
    if (await this.pointers.read(id)) throw commitConflict(displayName(id), 'the table exists already');
    const ownFolder = await this.pointers.ensureNamespace(id);
    const parent = this.warehouse ? namespaceFolder(this.warehouse, id) : ownFolder;
    if (!parent) {
      throw new TidebergError('config', `There is no place for the files of ${displayName(id)}.`, {
        remedy: 'Set warehouse, or give the database a location in the catalog.',
      });
    }
    const metadata = newTableMetadata(definition, await unusedLocation(this.store, parent, id.name));
    return (await this.publish([{ to: this.successor(id, metadata, undefined) }]))[0]!;
  }

  async commit(commit: TableCommit): Promise<LoadedTable> {
    return (await this.publish([this.plan(commit)]))[0]!;
  }

  close(): void {
    this.pointers.close();
    this.store.close();
  }

  private plan({ table, requirements, updates }: TableCommit): Swap {
    checkRequirements(table.metadata, requirements);
    const updated = applyUpdates(table.metadata, updates, table.metadataLocation);
    // Only a new snapshot's manifest list is sure to have no bounds for the fields that are replaced.
    const addsSnapshot = updates.some(({ action }) => action === 'add-snapshot');
    const metadata = addsSnapshot ? withVoidsForDroppedColumns(updated) : updated;
    return { from: table, to: this.successor(table.id, metadata, table.metadataLocation) };
  }

  private successor(id: TableId, metadata: TableMetadata, previous: string | undefined): LoadedTable {
    const metadataLocation = nextMetadataLocation(metadata, previous);
    return { id, metadata, metadataLocation, store: this.store, writesMetadata: true };
  }

  protected async publish(swaps: Swap[]): Promise<LoadedTable[]> {
    try {
      await inParallel(swaps, PARALLEL_TABLES, ({ to }) =>
        this.store.write(to.metadataLocation, serializeMetadata(to.metadata)),
      );
      await this.swap(swaps);
    } catch (error) {
      if (!hasKind(error, 'unknown-outcome')) {
        await this.tidy(() => this.store.delete(swaps.map(({ to }) => to.metadataLocation)));
      }
      throw error;
    }
    await inParallel(swaps, PARALLEL_TABLES, async ({ from, to }) => {
      this.latest.set(tableKey(to.id), to);
      await this.tidy(() => writeVersionHint(this.store, to.metadataLocation));
      if (from) await this.tidy(() => this.store.delete(fallenOffLog(from.metadata, to.metadata)));
    });
    return swaps.map(({ to }) => to);
  }

  private async swap(swaps: Swap[]): Promise<void> {
    const [first] = swaps;
    if (!first) return;
    try {
      await (swaps.length > 1 ? this.pointers.swapAll!(swaps) : this.pointers.swap(first));
    } catch (error) {
      if (!(error instanceof DoubtfulRefusal) && !hasKind(error, 'conflict', 'unknown-outcome')) throw error;
      // A request that a proxy sent twice conflicts with itself, so even after a conflict the commit may have landed.
      const landed = await this.landed(first).catch(() => undefined);
      if (landed === undefined) throw unknownOutcome(subjectOf(swaps.map(({ to }) => to.id)), error.message);
      if (!landed) throw error;
    }
  }

  /** Undefined if the table's log no longer reaches back far enough to tell. */
  private async landed({ from, to }: Swap): Promise<boolean | undefined> {
    const current = await this.load(to.id);
    if (current?.metadata['table-uuid'] !== to.metadata['table-uuid']) return false;
    const history = [
      ...current.metadata['metadata-log'].map((entry) => entry['metadata-file']),
      current.metadataLocation,
    ];
    if (history.includes(to.metadataLocation)) return true;
    return from && history.includes(from.metadataLocation) ? false : undefined;
  }

  private async tidy(work: () => Promise<void>): Promise<void> {
    await work().catch((error: unknown) =>
      this.log.warn(`Could not tidy up after a commit: ${messageOf(error)}`),
    );
  }
}

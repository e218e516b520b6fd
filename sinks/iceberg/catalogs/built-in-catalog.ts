import type { Logger } from 'pino';
import { hasKind, TidebergError } from '../../../src/errors.js';
import { displayName, type TableId, tableKey } from '../../../src/lake/model/table-id.js';
import { inParallel } from '../../../src/parallel.js';
import type { Store } from '../../../src/storage/store.js';
import { DIVERGED_AT_PROPERTY } from '../format/divergence.js';
import { fileNameOf } from '../format/file-names.js';
import { parseMetadata } from '../format/metadata-json.js';
import { ancestry, currentSnapshot } from '../format/metadata.js';
import type { LoadedTable } from './catalog.js';
import { readVersionHint, versionOf } from './metadata-files.js';
import { PointerCatalog, type Swap } from './pointer-catalog.js';
import type { PostgresPointers } from './postgres.js';

/** A busy table's hint is read this often, rather than before every commit. */
const HINT_TRUSTED_MS = 30_000;
const HINTS_READ_AT_ONCE = 16;

/**
 * The catalog inside the source database. A restore of the database sets its pointers back, and a clone makes a second
 * set of them, while the warehouse stays as it is. The version hint in each table's folder names the newest metadata
 * file, and so reveals both cases.
 */
export class BuiltInCatalog extends PointerCatalog {
  private readonly hintReadAt = new Map<string, number>();

  constructor(
    protected override readonly pointers: PostgresPointers,
    store: Store,
    warehouse: string | undefined,
    log: Logger,
  ) {
    super(pointers, store, warehouse, log);
  }

  async findLater(id: TableId): Promise<LoadedTable | undefined> {
    const pointer = await this.pointers.read(id);
    const hinted = pointer && (await unlessMissing(readVersionHint(this.store, pointer)));
    if (!pointer || !hinted || hinted === pointer) return undefined;
    if (versionOf(hinted) < versionOf(pointer) && (await this.mayBeInOwnPast(id, hinted))) return undefined;
    // A commit of our own may have come between the two reads.
    if ((await this.pointers.read(id)) !== pointer) return this.findLater(id);
    const content = await unlessMissing(this.store.read(hinted));
    return content && { id, metadata: parseMetadata(content), metadataLocation: hinted, store: this.store };
  }

  async rejoin(id: TableId, { keepLater }: { keepLater: boolean }): Promise<void> {
    const later = await this.findLater(id);
    if (!later) return;
    const own = await unlessMissing(this.load(id));
    const fields = { destination: displayName(id) };
    if (own && isWhole(own, later) && !(keepLater && isAncestor(own, later))) {
      this.log.warn(fields, 'The catalog has gone back with its database, and so does the table');
      this.hintReadAt.set(tableKey(id), Date.now());
      const updates = { [DIVERGED_AT_PROPERTY]: String(Date.now()) };
      await this.commit({ table: own, requirements: [], updates: [{ action: 'set-properties', updates }] });
    } else {
      this.log.warn(fields, 'The catalog is behind the warehouse, and takes up its newest state');
      await this.pointers.replace(id, later.metadataLocation);
    }
  }

  /**
   * A clone of an idle database looks like the original at first. It is noticed here, when one of the two finds a
   * commit that the other made.
   */
  protected override async publish(swaps: Swap[]): Promise<LoadedTable[]> {
    await inParallel(swaps, HINTS_READ_AT_ONCE, async ({ from, to: { id } }) => {
      if (!from || Date.now() - (this.hintReadAt.get(tableKey(id)) ?? 0) < HINT_TRUSTED_MS) return;
      if (await this.findLater(id))
        throw new TidebergError('fenced', `Another database has written to ${displayName(id)}.`);
      this.hintReadAt.set(tableKey(id), Date.now());
    });
    return super.publish(swaps);
  }

  /** The hint trails the catalog after a commit by another engine, or if it could not be written. */
  private async mayBeInOwnPast(id: TableId, hinted: string): Promise<boolean> {
    const own = await unlessMissing(this.load(id));
    const log = own?.metadata['metadata-log'].map((entry) => fileNameOf(entry['metadata-file'])) ?? [];
    return !log[0] || versionOf(hinted) < versionOf(log[0]) || log.includes(fileNameOf(hinted));
  }
}

/** Whether the later state was built on the catalog's own, rather than beside it. */
function isAncestor(own: LoadedTable, later: LoadedTable): boolean {
  const current = currentSnapshot(own.metadata)?.['snapshot-id'];
  return current === undefined || later.metadata.snapshots.some((each) => each['snapshot-id'] === current);
}

/**
 * Whether the files of the catalog's own state still exist. Files are deleted only after their snapshot has expired,
 * and the oldest expires first. So they exist while the later state retains any snapshot that the two have in common.
 */
function isWhole(own: LoadedTable, later: LoadedTable): boolean {
  const retained = new Set(ancestry(later.metadata).map((snapshot) => snapshot['snapshot-id']));
  return isAncestor(own, later) || ancestry(own.metadata).some((each) => retained.has(each['snapshot-id']));
}

function unlessMissing<T>(reading: Promise<T>): Promise<T | undefined> {
  return reading.catch((error: unknown) => {
    if (hasKind(error, 'not-found')) return undefined;
    throw error;
  });
}

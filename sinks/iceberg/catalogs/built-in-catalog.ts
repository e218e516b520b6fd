import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { CHORE_DELAY_MS, type Chores } from '../../../src/chores.js';
import { TidebergError } from '../../../src/errors.js';
import { displayName, type TableId, tableKey } from '../../../src/lake/model/table-id.js';
import { inParallel } from '../../../src/parallel.js';
import type { Store } from '../../../src/storage/store.js';
import { DIVERGED_AT_PROPERTY } from '../format/divergence.js';
import { fileNameOf } from '../format/file-names.js';
import { parseMetadata } from '../format/metadata-json.js';
import { ancestry, currentSnapshot } from '../format/metadata.js';
import type { LoadedTable } from './catalog.js';
import { unlessMissing, versionOf } from './metadata-files.js';
import { PARALLEL_TABLES, PointerCatalog, type Swap } from './pointer-catalog.js';
import type { PostgresPointers } from './postgres.js';

/** A busy table's hint is read this often, rather than before every commit. */
const HINT_TRUSTED_MS = 30_000;

/**
 * The catalog inside the source database. A restore of the database sets its pointers back, and a clone makes a second
 * set of them, while the warehouse stays as it is. The version hint in each table's folder names the newest metadata
 * file, and so reveals both cases.
 */
export class BuiltInCatalog extends PointerCatalog {
  private readonly hintReadAt = new Map<string, number>();
  private hintsHaveCaughtUp: Promise<void> | undefined;

  constructor(
    protected override readonly pointers: PostgresPointers,
    store: Store,
    warehouse: string | undefined,
    log: Logger,
    chores?: Chores,
    private readonly signal?: AbortSignal,
  ) {
    super(pointers, store, warehouse, log, chores);
  }

  /** Whether the other database still commits decides what becomes of this one, so its hints get time to show it. */
  async findLater(id: TableId): Promise<LoadedTable | undefined> {
    const later = await this.laterByHint(id);
    if (!later || !this.hintTrails(later)) return later;
    await (this.hintsHaveCaughtUp ??= sleep(CHORE_DELAY_MS, undefined, { signal: this.signal }));
    return this.laterByHint(id);
  }

  async rejoin(id: TableId, { keepLater }: { keepLater: boolean }): Promise<void> {
    const later = await this.laterByHint(id);
    if (!later) return;
    const own = await unlessMissing(this.load(id));
    const fields = { destination: displayName(id) };
    if (own && isWhole(own, later) && !(keepLater && isAncestor(own, later))) {
      this.log.warn(fields, 'The catalog has gone back with its database, and so does the table');
      this.hintReadAt.set(tableKey(id), Date.now());
      const updates = { [DIVERGED_AT_PROPERTY]: String(Date.now()) };
      const table = await this.commit({
        table: own,
        requirements: [],
        updates: [{ action: 'set-properties', updates }],
      });
      if (this.hintTrails(table)) await this.moveHint(table);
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
    await inParallel(swaps, PARALLEL_TABLES, async ({ from, to: { id } }) => {
      if (!from || Date.now() - (this.hintReadAt.get(tableKey(id)) ?? 0) < HINT_TRUSTED_MS) return;
      if (await this.laterByHint(id, from.metadataLocation))
        throw new TidebergError('fenced', `Another database has written to ${displayName(id)}.`);
      this.hintReadAt.set(tableKey(id), Date.now());
    });
    return super.publish(swaps);
  }

  /** Another database's hint is left in place, so that the next commit finds it. */
  protected override async hintIsBehind({ id, metadataLocation }: LoadedTable): Promise<boolean> {
    const later = await this.laterByHint(id, metadataLocation);
    this.hintReadAt.set(tableKey(id), later ? 0 : Date.now());
    return !later && this.hints.get(tableKey(id)) !== metadataLocation;
  }

  private async laterByHint(id: TableId, knownPointer?: string): Promise<LoadedTable | undefined> {
    const pointer = knownPointer ?? (await this.pointers.read(id));
    const hinted = pointer && (await this.readHint(id, pointer));
    if (!pointer || !hinted || hinted === pointer) return undefined;
    if (versionOf(hinted) < versionOf(pointer) && (await this.mayBeInOwnPast(id, hinted))) return undefined;
    // A commit of our own may have come between the two reads.
    if ((await this.pointers.read(id)) !== pointer) return this.laterByHint(id);
    const content = await unlessMissing(this.store.read(hinted));
    return content && { id, metadata: parseMetadata(content), metadataLocation: hinted, store: this.store };
  }

  /** The hint trails the catalog after any commit to a remote store, or if it could not be written. */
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
 * and the ancestors of the current one expire oldest first. So they exist while those include a snapshot in common.
 */
function isWhole(own: LoadedTable, later: LoadedTable): boolean {
  const retained = new Set(ancestry(later.metadata).map((snapshot) => snapshot['snapshot-id']));
  return isAncestor(own, later) || ancestry(own.metadata).some((each) => retained.has(each['snapshot-id']));
}

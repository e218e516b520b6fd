/**
 * One table's batch on its way into the catalog. Two rules make it happen exactly once. Every attempt is built on a
 * state that holds the expected position, and requires that state's snapshot, so at most one of all the attempts
 * of all processes lands. And nothing that an attempt refers to is deleted while that attempt may yet land.
 */
import { randomUUID } from 'node:crypto';
import type { TableBatch } from '../../../src/batch/batch.js';
import { type CommitOutcome, TableMissing } from '../../../src/batch/sink.js';
import { hasKind, TidebergError } from '../../../src/errors.js';
import type { LoadedTable, TableCommit } from '../catalogs/catalog.js';
import type { FileWithDeletes } from '../files/deletes.js';
import { deleteUnused } from '../files/file-work.js';
import type { TableUpdate } from '../format/changes.js';
import { fileKey } from '../format/data-file.js';
import type { TableMetadata } from '../format/metadata.js';
import { requirementsFor } from '../format/requirements.js';
import { applyUpdates } from '../format/updates.js';
import { produceSnapshot } from '../table/snapshot-producer.js';
import { TableFiles } from '../table/table-files.js';
import {
  checkpointOf,
  damageOf,
  holdsCommit,
  longestRowMark,
  MARKS,
  ownerMarks,
} from '../table/table-marks.js';
import { writeBatchFiles, type BatchFiles } from './batch-files.js';
import { needsCopy } from './schema/schema-draft.js';
import type { TableHandle } from './table-handle.js';

/** Files that were written for a table stay valid as long as these do not change. */
const LAYOUT = [
  'table-uuid',
  'format-version',
  'current-schema-id',
  'last-column-id',
  'default-spec-id',
  'last-partition-id',
  'default-sort-order-id',
] as const;

export class PendingCommit {
  outcome: CommitOutcome | undefined;
  private readonly id = randomUUID();
  private files: BatchFiles | undefined;
  private manifests: string[] = [];
  /** `sent` until the last attempt's fate is known; `doubtful` for good once some attempt may land late. */
  private sent = false;
  private doubtful = false;

  constructor(
    readonly handle: TableHandle,
    private readonly batch: TableBatch,
  ) {}

  /** Writes whatever the table's latest known state calls for, and returns the commit to send. */
  async prepare(): Promise<TableCommit> {
    const table = await this.checkedState();
    if (this.files && !(await stillApply(this.files, table))) await this.dropFiles();
    const files = (this.files ??= await writeBatchFiles(this.handle, table, this.batch));
    const { updates: layout } = files.plan;
    const { checkpoint } = this.batch;
    const summary = { [MARKS.position]: checkpoint.position, [MARKS.commitId]: this.id };
    const evolved = layout.length > 0 ? applyUpdates(table.metadata, layout) : table.metadata;
    // Even a change of schema alone makes a snapshot, since no requirement can guard a property.
    const produced = await produceSnapshot(new TableFiles(table.store), evolved, { ...files, summary });
    this.manifests = produced.written;
    const marks = propertyUpdates(table.metadata, {
      ...ownerMarks(this.handle.context.owner, this.batch.table),
      ...files.plan.properties,
      ...summary,
      [MARKS.state]: checkpoint.state,
      [MARKS.longestRow]: longestRowMark(files.longestRow),
      [MARKS.sequenceNumber]: String(produced.snapshot['sequence-number']),
    });
    const updates = [...layout, ...produced.updates, ...marks];
    return { table, updates, requirements: requirementsFor(table.metadata, updates) };
  }

  async landed(table: LoadedTable): Promise<void> {
    const { add = [], staged = [], rescuedValues = 0 } = this.files ?? {};
    this.handle.remember(table);
    this.handle.reportedDamage = undefined;
    this.outcome = { committed: true, rescuedValues };
    // Which of several attempts landed is not worth finding out: the others' files become orphans.
    if (this.doubtful) return;
    const added = new Set(add.map((file) => file.path));
    await deleteUnused(
      table.store,
      staged.filter((url) => !added.has(url)),
    );
  }

  /** Notes how the catalog answered. Even a conflict may be the answer to a resend of a commit that landed. */
  refused(error: unknown): void {
    this.sent = !(error instanceof TidebergError) || hasKind(error, 'conflict', 'unknown-outcome');
    this.doubtful ||= this.sent && !hasKind(error, 'conflict');
  }

  /** Loads the table again, to find the commit there or to prepare it anew. */
  async look(): Promise<void> {
    const table = await this.handle.load();
    if (table && holdsCommit(table.metadata, this.id)) return this.landed(table);
    this.sent = false;
    await this.dropManifests();
  }

  async fail(error: TidebergError): Promise<void> {
    this.outcome = { committed: false, error: Object.assign(error, { table: this.batch.table.id }) };
    await this.abandon();
  }

  async abandon(): Promise<void> {
    await this.dropManifests();
    await this.dropFiles();
  }

  private async checkedState(): Promise<LoadedTable> {
    const { handle, batch } = this;
    const known = handle.loaded;
    const current = known && checkpointOf(known.metadata)?.position === batch.expected;
    const table = (current ? known : await handle.load()) ?? (await this.create());
    handle.requireWritable(table.metadata, batch.table);

    const held = checkpointOf(table.metadata)?.position;
    if (held === undefined && batch.expected !== undefined && !batch.copy) {
      throw needsCopy(`The Iceberg table ${handle.name} was replaced`);
    }
    if (held !== undefined && held !== batch.expected) {
      const start = batch.expected ?? 'nothing';
      throw new TidebergError(
        'fenced',
        `${handle.name} has moved on to ${held}, and this batch started from ${start}.`,
        {
          table: batch.table.id,
        },
      );
    }
    const damage = damageOf(table.metadata, batch.table);
    const mirror = batch.table.settings.mode === 'mirror' && batch.table.kind === 'table';
    const mended =
      batch.copy || batch.redelivery || (mirror ? batch.truncate : damage === handle.reportedDamage);
    if (damage && !mended) throw needsCopy(damage);
    return table;
  }

  private async create(): Promise<LoadedTable> {
    const { handle, batch } = this;
    const { table, expected, copy } = batch;
    if (expected !== undefined) throw new TableMissing(handle.name);
    return handle.ensureFor(table, copy?.shape ?? batch.shape);
  }

  private async dropManifests(): Promise<void> {
    const manifests = this.manifests.splice(0);
    if (this.files && !this.sent && !this.doubtful) await deleteUnused(this.files.base.store, manifests);
  }

  private async dropFiles(): Promise<void> {
    const { files } = this;
    this.files = undefined;
    if (!files) return;
    if (this.sent || this.doubtful) for (const url of files.staged) this.handle.inDoubt.add(url);
    else await deleteUnused(files.base.store, files.written);
  }
}

/** Positions are void once another engine has rewritten their data file or its deletes. */
async function stillApply({ base, touched }: BatchFiles, { metadata, store }: LoadedTable): Promise<boolean> {
  if (LAYOUT.some((key) => base.metadata[key] !== metadata[key])) return false;
  if (touched.length === 0) return true;
  const outline = ({ file, deletes }: FileWithDeletes) =>
    JSON.stringify([file.path, deletes.map(fileKey).sort()]);
  const now = new Set((await new TableFiles(store).live(metadata)).map(outline));
  return touched.every((live) => now.has(outline(live)));
}

function propertyUpdates(
  { properties }: TableMetadata,
  wanted: Record<string, string | undefined>,
): TableUpdate[] {
  const updates: Record<string, string> = {};
  const removals: string[] = [];
  for (const [name, value] of Object.entries(wanted)) {
    if (value === properties[name]) continue;
    if (value === undefined) removals.push(name);
    else updates[name] = value;
  }
  const set = { action: 'set-properties', updates } as const;
  return removals.length > 0 ? [set, { action: 'remove-properties', removals }] : [set];
}

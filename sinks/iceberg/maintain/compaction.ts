import { rm } from 'node:fs/promises';
import { hasKind, TidebergError } from '../../../src/errors.js';
import { inParallel } from '../../../src/parallel.js';
import { targetFileBytes } from '../files/data-files.js';
import type { FileChanges } from '../files/deletes.js';
import { FileCache } from '../files/file-cache.js';
import { deleteUnused, runFileWork, type FileWork } from '../files/file-work.js';
import { stringifyJson } from '../format/json.js';
import { currentSchema, type TableMetadata } from '../format/metadata.js';
import { allFields, kindOf } from '../format/schema.js';
import { wasWrittenFor } from '../table/file-names.js';
import type { LiveFile } from '../table/live-files.js';
import { produceReplacement } from '../table/snapshot-producer.js';
import { TableFiles } from '../table/table-files.js';
import { longestRowOf } from '../table/table-marks.js';
import { isStillUseful, needsCarryOver, plainSwap, swapWithCarriedDeletes } from './carry-over.js';
import { bytesOf, firstRound, planCompaction, type CompactionPolicy } from './compaction-plan.js';
import { commitUpdates, withRetries, type Job } from './job.js';
import type { TableState } from './maintained-table.js';
import { specsToEmpty } from './old-specs.js';
import { rewriteFiles, type Rewrite } from './rewrite.js';

export interface Compacted {
  filesRewritten: number;
  filesWritten: number;
  bytesWritten: number;
  /** Another round has work to do. */
  unfinished: boolean;
}

interface Scope {
  /** Files that were added later are left alone. */
  upToSequence?: number;
  /** Larger rewrites are left for another time. */
  mostBytes?: number;
}

const MOST_FAILURES = 5;
const LARGE_FILE_ROWS = 20_000;
/** Each carry-over uploads a file while the relay's commits wait. */
const PARALLEL_SWAPS = 8;

/** One round of compaction: rewrites files without holding the table, then swaps them in with one commit. */
export async function compact(job: Job, state: TableState, scope: Scope): Promise<Compacted> {
  const { metadata, store } = state;
  const { upToSequence = Infinity, mostBytes = Infinity } = scope;
  const policy = policyOf(job, state);
  const live = job.settings.compaction ? await new TableFiles(store).live(metadata) : [];
  const inScope = live.filter(({ file }) => file.sequenceNumber <= upToSequence);
  // Or one large file in their tier would keep all the small ones from being merged.
  const targetBytes = Math.min(policy.targetBytes, mostBytes / 2);
  const planned = planCompaction(rewritable(metadata, inScope), { ...policy, targetBytes }).filter(
    (group) => bytesOf(group) <= mostBytes,
  );
  if (job.dryRun || planned.length === 0) {
    const filesRewritten = planned.flat().length;
    return { filesRewritten, filesWritten: planned.length, bytesWritten: 0, unfinished: false };
  }

  const groups = firstRound(planned, policy);
  const round = new Round(job, state);
  try {
    const rewrites: Rewrite[] = [];
    // A file that cannot be rewritten must not keep the others from it.
    const failures: unknown[] = [];
    for (const inputs of groups) {
      if (failures.length === MOST_FAILURES) break;
      await round.rewrite(inputs, policy).then(
        (rewrite) => rewrites.push(rewrite),
        (error: unknown) => failures.push(error),
      );
    }
    if (rewrites.length === 0) throw failures[0];
    await round.announce(rewrites);
    const { add, remove } = await withRetries(job, (now) => round.commit(now, rewrites));
    if (failures.length > 0) throw failures[0];
    return {
      filesRewritten: remove.length,
      filesWritten: add.filter((file) => file.content === 'data').length,
      bytesWritten: add.reduce((sum, file) => sum + (file.contentBytes ?? file.bytes), 0),
      unfinished: remove.length > 0 && planned.length > groups.length,
    };
  } finally {
    await round.discardUnused();
  }
}

function policyOf({ table, settings, context, thorough }: Job, state: TableState): CompactionPolicy {
  return {
    targetBytes: targetFileBytes(state.metadata, table.settings().target_file_bytes),
    maxRecords: context.maxRecordsPerFile ?? Infinity,
    minInputFiles: settings.min_input_files,
    maxDeletedFraction: settings.max_deleted_fraction,
    thorough,
    specsToEmpty: specsToEmpty(state),
  };
}

/** Leaves out what other engines wrote in ways that our scan cannot reproduce exactly. */
function rewritable(metadata: TableMetadata, live: LiveFile[]): LiveFile[] {
  if (metadata['format-version'] < 2 || hasEvolvedStruct(metadata)) return [];
  const hasImports = 'schema.name-mapping.default' in metadata.properties;
  return live.filter(
    ({ file, deletes }) =>
      file.format === 'PARQUET' &&
      (!hasImports || wasWrittenFor(metadata, file.path)) &&
      deletes.every(
        (each) => each.content === 'position-deletes' && ['PARQUET', 'PUFFIN'].includes(each.format),
      ),
  );
}

/** Only top-level columns are read by field id, so a field renamed inside a struct would come out NULL. */
function hasEvolvedStruct(metadata: TableMetadata): boolean {
  const structs = allFields(currentSchema(metadata)).filter((field) => kindOf(field.type) === 'struct');
  if (structs.length === 0) return false;
  const layouts = new Map(structs.map(({ id, type }) => [id, stringifyJson(type)]));
  return metadata.schemas
    .flatMap(allFields)
    .some(({ id, type }) => layouts.has(id) && layouts.get(id) !== stringifyJson(type));
}

/** Keeps account of the files that a round writes, so that exactly those that no commit took are deleted. */
class Round {
  private readonly scratch: string[] = [];
  private readonly cache: FileCache;
  private readonly startedAt = Date.now();
  private written: string[] = [];

  constructor(
    private readonly job: Job,
    private readonly start: TableState,
  ) {
    this.cache = new FileCache(job.context.cacheDir);
  }

  async rewrite(inputs: LiveFile[], policy: CompactionPolicy): Promise<Rewrite> {
    const movesPath = await this.cache.scratchPath();
    this.scratch.push(movesPath);
    return this.run(true, (work) => rewriteFiles(work, this.start.metadata, inputs, policy, movesPath));
  }

  /** If this fails, a commit does the same work when it needs it. */
  async announce(rewrites: Rewrite[]): Promise<void> {
    const { table, context } = this.job;
    const large = rewrites
      .flatMap(({ outputs }) => outputs)
      .filter((file) => file.records >= LARGE_FILE_ROWS);
    if (large.length === 0 || !table.expectFiles) return;
    await this.run(true, (work) => table.expectFiles!(work, this.start.metadata, large)).catch(
      (error: unknown) => context.log.debug({ table: table.name, error }, 'Cannot index compacted files yet'),
    );
  }

  async commit({ metadata, store }: TableState, rewrites: Rewrite[]): Promise<FileChanges> {
    const files = new TableFiles(store);
    const swap = await this.swapFor(metadata, await files.live(metadata), rewrites);
    if (swap.remove.length === 0) return swap;
    const { updates, written } = await produceReplacement(files, metadata, swap);
    this.written.push(...written);
    this.requireFresh();
    const used = new Set([...written, ...swap.add.map((file) => file.path)]);
    const keepUsed = () => (this.written = this.written.filter((url) => !used.has(url)));
    try {
      await commitUpdates(this.job, metadata, updates);
    } catch (error) {
      if (!hasKind(error, 'conflict', 'fenced') && error !== this.job.context.signal.reason) keepUsed();
      throw error;
    }
    keepUsed();
    return swap;
  }

  /** A rewrite stays valid while the relay commits, so only its age keeps another process from taking it for orphans. */
  private requireFresh(): void {
    if (Date.now() - this.startedAt < (this.job.settings.orphan_grace_seconds * 1000) / 2) return;
    throw new TidebergError(
      'table',
      `The compaction of ${this.job.table.name} took so long that its files could be removed as orphans.`,
      { remedy: 'If this recurs, raise maintenance.orphan_grace_seconds or lower target_file_bytes.' },
    );
  }

  private async swapFor(
    metadata: TableMetadata,
    live: LiveFile[],
    rewrites: Rewrite[],
  ): Promise<FileChanges> {
    const basis = ['table-uuid', 'format-version', 'current-schema-id'] as const;
    const comparable = basis.every((key) => metadata[key] === this.start.metadata[key]);
    const byPath = new Map(live.map((each) => [each.file.path, each]));
    const swaps = await inParallel(comparable ? rewrites : [], PARALLEL_SWAPS, async (rewrite) => {
      const current = rewrite.inputs.map(({ file }) => byPath.get(file.path));
      if (!isStillUseful(rewrite, current)) return undefined;
      return needsCarryOver(rewrite, current)
        ? this.run(false, (work) => swapWithCarriedDeletes(work, metadata, rewrite, current))
        : plainSwap(rewrite, current);
    });
    return {
      add: swaps.flatMap((swap) => swap?.add ?? []),
      remove: swaps.flatMap((swap) => swap?.remove ?? []),
    };
  }

  private async run<T>(background: boolean, task: (work: FileWork) => Promise<T>): Promise<T> {
    const { engine, signal } = this.job.context;
    const { metadata, store } = this.start;
    const columns = currentSchema(metadata).fields.length;
    const options = { signal, background, columns, longestLine: background ? longestRowOf(metadata) : 0 };
    const { result, written } = await runFileWork({ engine, store, cache: this.cache }, options, task);
    this.written = this.written.concat(written);
    return result;
  }

  async discardUnused(): Promise<void> {
    await deleteUnused(this.start.store, this.written);
    for (const path of this.scratch) await rm(path, { force: true });
  }
}

import { rm } from 'node:fs/promises';
import { hasKind, TidebergError } from '../../errors.js';
import { inParallel } from '../../parallel.js';
import { type FileChanges, type LiveFile, noFileChanges } from '../model/files.js';
import type { LakeTable } from '../model/lake-table.js';
import { longestRowOf, PROPERTY } from '../model/properties.js';
import type { MaintenanceJob } from '../model/maintenance-job.js';
import { targetFileBytes } from '../parquet/data-files.js';
import { FileCache } from '../work/file-cache.js';
import { deleteUnused, type FileWork, runFileWork } from '../work/file-work.js';
import { isStillUseful, needsCarryOver, plainSwap, swapWithCarriedDeletes } from './carry-over.js';
import { bytesOf, type CompactionPolicy, firstRound, planCompaction } from './compaction-plan.js';
import { commitFenced, withRetries } from './job.js';
import { type Rewrite, rewriteFiles } from './rewrite.js';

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
/**
 * Deletes are carried over for several rewrites at once, because each uploads a file while the relay's commits wait.
 */
const PARALLEL_SWAPS = 8;

/** One round of compaction: rewrites files without holding the table, then swaps them in with one commit. */
export async function compact(job: MaintenanceJob, state: LakeTable, scope: Scope): Promise<Compacted> {
  const { upToSequence = Infinity, mostBytes = Infinity } = scope;
  const policy = policyOf(job, state);
  const live = job.settings.compaction && !job.table.isBeingCompared?.() ? await state.rewritableFiles() : [];
  const inScope = live.filter(({ file }) => file.sequenceNumber <= upToSequence);
  // The target shrinks with the limit. Otherwise one large file in a group would keep its small files from being merged.
  const targetBytes = Math.min(policy.targetBytes, mostBytes / 2);
  const planned = planCompaction(inScope, { ...policy, targetBytes }).filter(
    (group) => bytesOf(group) <= mostBytes,
  );
  if (job.dryRun || planned.length === 0) {
    const filesRewritten = planned.flat().length;
    return { filesRewritten, filesWritten: planned.length, bytesWritten: 0, unfinished: false };
  }
  return rewriteRound(job, state, planned, policy);
}

/** Rewrites the first few of the planned groups, and commits them. */
export async function rewriteRound(
  job: MaintenanceJob,
  state: LakeTable,
  planned: LiveFile[][],
  policy: CompactionPolicy,
): Promise<Compacted> {
  const groups = firstRound(planned, policy);
  const round = new CompactionRound(job, state);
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
    const { addedData, addedDeletes, removedData } = await withRetries(job, (now) =>
      round.commit(now, rewrites),
    );
    if (failures.length > 0) throw failures[0];
    return {
      filesRewritten: removedData.length,
      filesWritten: addedData.length,
      bytesWritten:
        addedData.reduce((sum, file) => sum + file.bytes, 0) +
        addedDeletes.reduce((sum, file) => sum + (file.contentBytes ?? file.bytes), 0),
      unfinished: removedData.length > 0 && planned.length > groups.length,
    };
  } finally {
    await round.discardUnused();
  }
}

export function policyOf(
  { table, settings, context, thorough }: MaintenanceJob,
  state: LakeTable,
): CompactionPolicy {
  return {
    targetBytes: targetFileBytes(state, table.settings().target_file_bytes),
    maxRecords: context.maxRecordsPerFile ?? Infinity,
    minInputFiles: settings.min_input_files,
    maxDeletedFraction: settings.max_deleted_fraction,
    thorough,
  };
}

/** Keeps account of the files that a round writes, so that exactly those that no commit took are deleted. */
class CompactionRound {
  private readonly scratch: string[] = [];
  private readonly cache: FileCache;
  private readonly startedAt = Date.now();
  private written: string[] = [];

  constructor(
    private readonly job: MaintenanceJob,
    private readonly start: LakeTable,
  ) {
    this.cache = new FileCache(job.context.cacheDir);
  }

  async rewrite(inputs: LiveFile[], policy: CompactionPolicy): Promise<Rewrite> {
    const movesPath = await this.cache.scratchPath();
    this.scratch.push(movesPath);
    return this.run(true, (work) => rewriteFiles(work, this.start, inputs, policy, movesPath));
  }

  /** Has the large new files indexed ahead of their commit. If that fails, a later commit indexes them. */
  async announce(rewrites: Rewrite[]): Promise<void> {
    const { table, context } = this.job;
    const large = rewrites
      .flatMap(({ outputs }) => outputs)
      .filter((file) => file.records >= LARGE_FILE_ROWS);
    if (large.length === 0 || !table.expectFiles) return;
    await this.run(true, (work) => table.expectFiles!(work, this.start.fields, large)).catch(
      (error: unknown) => context.log.debug({ table: table.name, error }, 'Cannot index compacted files yet'),
    );
  }

  async commit(table: LakeTable, rewrites: Rewrite[]): Promise<FileChanges> {
    const swap = await this.swapFor(table, rewrites);
    if (swap.removedData.length === 0) return swap;
    const prepared = await table.prepareCompaction(swap);
    this.written.push(...prepared.written);
    this.requireFresh();
    const used = new Set([
      ...prepared.written,
      ...[...swap.addedData, ...swap.addedDeletes].map((file) => file.path),
    ]);
    const keepUsed = () => (this.written = this.written.filter((url) => !used.has(url)));
    try {
      await commitFenced(this.job, prepared);
    } catch (error) {
      if (!hasKind(error, 'conflict', 'fenced') && error !== this.job.context.signal.reason) keepUsed();
      throw error;
    }
    keepUsed();
    return swap;
  }

  /** Until they are committed, only the grace period keeps another process from removing the new files as orphans. */
  private requireFresh(): void {
    if (Date.now() - this.startedAt < (this.job.settings.orphan_grace_seconds * 1000) / 2) return;
    throw new TidebergError(
      'table',
      `The compaction of ${this.job.table.name} took so long that its files could be removed as orphans.`,
      { remedy: 'If this recurs, raise maintenance.orphan_grace_seconds or lower target_file_bytes.' },
    );
  }

  private async swapFor(table: LakeTable, rewrites: Rewrite[]): Promise<FileChanges> {
    // A backfill changes what new files must hold, and may leave the schema as it is.
    const comparable =
      table.schemaVersion === this.start.schemaVersion &&
      table.properties[PROPERTY.backfill] === this.start.properties[PROPERTY.backfill] &&
      !this.job.table.isBeingCompared?.();
    const byPath = new Map((await table.liveFiles()).map((each) => [each.file.path, each]));
    const swaps = await inParallel(comparable ? rewrites : [], PARALLEL_SWAPS, async (rewrite) => {
      const current = rewrite.inputs.map(({ file }) => byPath.get(file.path));
      if (!isStillUseful(rewrite, current)) return undefined;
      return needsCarryOver(rewrite, current)
        ? this.run(false, (work) => swapWithCarriedDeletes(work, table, rewrite, current))
        : plainSwap(rewrite, current);
    });
    return {
      ...noFileChanges(),
      addedData: swaps.flatMap((swap) => swap?.addedData ?? []),
      removedData: swaps.flatMap((swap) => swap?.removedData ?? []),
      addedDeletes: swaps.flatMap((swap) => swap?.addedDeletes ?? []),
    };
  }

  private async run<T>(background: boolean, task: (work: FileWork) => Promise<T>): Promise<T> {
    const { engine, signal } = this.job.context;
    const { fields, store } = this.start;
    const columns = fields.length;
    const options = { signal, background, columns, longestLine: background ? longestRowOf(this.start) : 0 };
    const { result, written } = await runFileWork({ engine, store, cache: this.cache }, options, task);
    this.written = this.written.concat(written);
    return result;
  }

  async discardUnused(): Promise<void> {
    await deleteUnused(this.start.store, this.written);
    for (const path of this.scratch) await rm(path, { force: true });
  }
}

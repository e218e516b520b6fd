import type { SinkContext } from '../../batch/sink.js';
import type { TableSettings } from '../../batch/table-settings.js';
import type { FileReading } from '../work/file-work.js';
import type { Field } from './fields.js';
import type { DataFile } from './files.js';
import type { LakeTable, PreparedCommit } from './lake-table.js';
import type { MaintenanceSettings } from './maintenance-config.js';

export type MaintenanceContext = Pick<
  SinkContext,
  'engine' | 'cacheDir' | 'log' | 'signal' | 'fence' | 'maxRecordsPerFile'
>;

/** Maintenance of one table. */
export interface MaintenanceJob {
  table: MaintainedTable;
  settings: MaintenanceSettings;
  context: MaintenanceContext;
  /** Does all that can be done. A relay leaves this off, and waits until enough work has gathered for a commit. */
  thorough: boolean;
  /** Counts what would be done, and changes nothing. */
  dryRun: boolean;
}

/** What maintenance needs of a table. */
export interface MaintainedTable {
  /** For people: `analytics.orders`. */
  name: string;
  cleanUp: CleanUp;
  settings(): TableSettings;
  /** Loads the newest state. Throws if the table is no longer this pipeline's. */
  load(): Promise<LakeTable>;
  /** Whether a copy is being compared with the table's files. It notes rows by position, so none may move meanwhile. */
  isBeingCompared?(): boolean;
  /** Told of large data files before they are swapped in, so that later commits need not wait to index them. */
  expectFiles?(work: FileReading, fields: Field[], files: DataFile[]): Promise<void>;
  /** Keeps this process's other commits to the table waiting, so that neither side has to retry. */
  exclusive<T>(work: () => Promise<T>): Promise<T>;
  /** Throws `conflict` or `unknown-outcome` as `TableFormat.commit` does. */
  commit(commit: PreparedCommit): Promise<void>;
}

/**
 * The steps of maintenance that depend on the table format, in the order in which they run. Each is given a recent state
 * of the table, and commits and deletes only by the functions in `maintain/job.ts`, which check the fence.
 */
export interface CleanUp {
  /** Removes old snapshots from the table, and returns how many. Their files stay for the queries that read them. */
  expireSnapshots(job: MaintenanceJob, table: LakeTable): Promise<number>;
  /** Any other care that the format's metadata needs. If it commits, it returns a sentence for the log. */
  tidyMetadata(job: MaintenanceJob, table: LakeTable): Promise<string | undefined>;
  /** Deletes the files of expired snapshots whose grace period is over, and tells when the next are due. */
  deleteExpiredFiles(job: MaintenanceJob, table: LakeTable): Promise<{ deleted: number; nextDueMs: number }>;
  /** Deletes old files that were written for this table and never committed, and returns how many. */
  removeOrphans(job: MaintenanceJob, table: LakeTable): Promise<number>;
}

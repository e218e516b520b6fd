import { STAND_IN } from '../batch/stand-ins.js';
import type { TidebergError } from '../errors.js';
import type { Database } from '../postgres/database.js';
import { redact } from '../redaction.js';
import type { TableStatus } from '../sources/source.js';
import { GIVE_WAY, type Lease } from './lease.js';

/** The recent rate of requests to the store and the catalog, as it would add up in 30 days. */
export type MonthlyRates = Record<'writes' | 'lists' | 'reads' | 'sentBytes' | 'receivedBytes', number>;

export interface Spent {
  monthly: MonthlyRates;
  slowedByBudget: boolean;
}

export interface PipelineStatus {
  spent?: Spent;
  state: 'starting' | 'running' | 'error' | 'stopped';
  transport?: string;
  oldestUndelivered?: Date;
  lastCommitAt?: Date;
  /** Absent to keep the error that the row shows, which may be from an earlier owner; null to clear it. */
  error?: { cause: TidebergError; at: Date } | null;
}

/** A table's status, and what has been delivered since it was last written. */
export interface TableStatusUpdate {
  status: TableStatus;
  rows: number;
  bytes: number;
  rescuedValues: number;
  lastCommitAt?: Date;
}

export interface StatusUpdate {
  pipeline: PipelineStatus;
  tables: Map<string, TableStatusUpdate>;
  /** If given, the rows of all other tables are removed. */
  keepOnly?: string[];
}

/** Throws `fenced` unless the lease is current. */
export function writeStatus(database: Database, lease: Lease, update: StatusUpdate): Promise<void> {
  const { state, transport, oldestUndelivered, lastCommitAt, error, spent } = update.pipeline;
  const { writes, lists, reads, sentBytes, receivedBytes } = spent?.monthly ?? {};
  const tables = [...update.tables].map(([id, { status, ...delivered }]) => ({
    table_name: id,
    state: status.state,
    destination: shown(status.destination),
    message: shown(status.message),
    remedy: shown(status.remedy),
    warnings: (status.warnings ?? []).map(shown),
    copied_rows: status.copiedRows && Math.round(status.copiedRows),
    copy_progress: status.copyProgress,
    rows_delivered: delivered.rows,
    bytes_delivered: Math.round(delivered.bytes),
    rescued_values: delivered.rescuedValues,
    last_commit_at: delivered.lastCommitAt,
  }));
  return database.transaction(async (transaction) => {
    await transaction.query(GIVE_WAY);
    await lease.fence(transaction);
    await transaction.query(
      `WITH removed AS (
         DELETE FROM tide.relay_table_state WHERE pipeline = $1 AND table_name <> ALL ($12::text[])
       ), changed AS (
         INSERT INTO tide.relay_table_state AS t (pipeline, table_name, state, destination, message, remedy, warnings,
           copied_rows, copy_progress, rows_delivered, bytes_delivered, rescued_values, last_commit_at)
         SELECT $1, table_name, state, destination, message, remedy, warnings,
           copied_rows, copy_progress, rows_delivered, bytes_delivered, rescued_values, last_commit_at
         FROM json_populate_recordset(NULL::tide.relay_table_state, $11)
         ON CONFLICT (pipeline, table_name) DO UPDATE
         SET state = excluded.state, destination = coalesce(excluded.destination, t.destination),
             message = excluded.message, remedy = excluded.remedy, warnings = excluded.warnings,
             copied_rows = excluded.copied_rows, copy_progress = excluded.copy_progress,
             rows_delivered = t.rows_delivered + excluded.rows_delivered,
             bytes_delivered = t.bytes_delivered + excluded.bytes_delivered,
             rescued_values = t.rescued_values + excluded.rescued_values,
             last_commit_at = coalesce(excluded.last_commit_at, t.last_commit_at), updated_at = now()
       )
       UPDATE tide.relay_pipeline_state
       SET state = $2, transport = coalesce($3, transport), oldest_undelivered_at = $4,
           last_commit_at = coalesce($5, last_commit_at), updated_at = now(),
           last_error = CASE WHEN $6 THEN last_error ELSE $7 END,
           last_error_kind = CASE WHEN $6 THEN last_error_kind ELSE $8 END,
           last_error_at = CASE WHEN $6 THEN last_error_at ELSE $9 END,
           remedy = CASE WHEN $6 THEN remedy ELSE $10 END,
           monthly_writes = $13, monthly_lists = $14, monthly_reads = $15, monthly_sent_bytes = $16,
           monthly_received_bytes = $17, slowed_by_budget = $18
       WHERE pipeline = $1`,
      [
        ...[lease.pipeline, state, transport, oldestUndelivered, lastCommitAt, error === undefined],
        ...[shown(error?.cause.message), error?.cause.kind, error?.at, shown(error?.cause.remedy)],
        JSON.stringify(tables),
        update.keepOnly,
        ...[writes, lists, reads, sentBytes, receivedBytes, spent?.slowedByBudget ?? false],
      ],
    );
  });
}

/**
 * Makes a text safe to store. A message may quote a server's answer, which can be long, hold a secret, or have
 * characters that Postgres refuses.
 */
function shown(text: string | undefined): string | undefined {
  if (!text) return text;
  const short = Buffer.from(redact(text).slice(0, 4000)).toString();
  return short.replaceAll('\0', '').replace(new RegExp(STAND_IN, 'gu'), '?');
}

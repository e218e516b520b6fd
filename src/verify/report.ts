import { messageOf, TidebergError } from '../errors.js';
import { redact } from '../redaction.js';

export type DifferenceKind = 'missing' | 'extra' | 'changed';

export interface Difference {
  /** As seen from the lake: it lacks the row, has it too often, or has other values in it. */
  kind: DifferenceKind;
  /** The row's key, or all its values if the table has none. Long values are cut. */
  key: Record<string, string | null>;
  columns?: { name: string; postgres: string | null; lake: string | null }[];
  /** In a log: the event that is there again (`extra`), or before which one is `missing`. */
  event?: { op: string; commit_lsn: string };
}

export interface TableVerdict {
  pipeline: string;
  table: string;
  destination?: string;
  /** `error` means that the comparison could not be made. */
  status: 'equal' | 'different' | 'skipped' | 'error';
  /** In Postgres. */
  rows: number;
  missing: number;
  extra: number;
  changed: number;
  /** Rows that were written again in every round, and so could not be compared. */
  in_flux: number;
  /** For a log: its events since the last copy, and the faults that they show by themselves. */
  events?: { replayed: number; doubled: number; lost: number };
  /** The first few. */
  differences: Difference[];
  notes: string[];
  /** What `status` would warn of. */
  warnings: string[];
  /** What could not be compared, a sentence each. `equal` says nothing of it. */
  unchecked: string[];
  remedy?: string;
  /** It differed, and is equal after `--repair`. */
  repaired?: boolean;
}

export function blankVerdict(pipeline: string, table: string): TableVerdict {
  const counts = { rows: 0, missing: 0, extra: 0, changed: 0, in_flux: 0 };
  return {
    pipeline,
    table,
    status: 'equal',
    ...counts,
    differences: [],
    notes: [],
    warnings: [],
    unchecked: [],
  };
}

export const faultsIn = ({ missing, extra, changed, events }: TableVerdict): number =>
  missing + extra + changed + (events ? events.doubled + events.lost : 0);

export const hasFailed = ({ status }: TableVerdict): boolean => status === 'different' || status === 'error';

export function withError(verdict: TableVerdict, error: unknown): TableVerdict {
  const remedy = error instanceof TidebergError ? error.remedy && redact(error.remedy) : undefined;
  return Object.assign(verdict, { status: 'error', notes: [redact(messageOf(error))], remedy });
}

import type { DuckDBConnection } from '@duckdb/node-api';
import type { SourceTable } from '../batch/batch.js';
import type { Shape } from '../batch/shape.js';

/** What `verify` needs of a destination. */
export interface LakeReader {
  /** The table as it is now. Later commits do not change what the result shows. */
  open(table: SourceTable, shape: Shape): Promise<ComparedTable | ComparedLog | Incomparable>;
  close(): void;
}

export interface Incomparable {
  destination: string;
  /** `different` if the table is missing or has other columns, and `skipped` if that is as it should be. */
  status: 'different' | 'skipped';
  reason: string;
}

export interface ComparedTable {
  destination: string;
  columns: ComparedColumn[];
  /** About how many there are. */
  rows: number;
  /** About the bytes of the longest, if that matters to memory. */
  longestRow?: number;
  /** Names of the files that hold the rows. A file never changes. */
  files: string[];
  /** A subquery of the rows, with `file` as an index into `files`. */
  scan(duck: DuckDBConnection): Promise<string>;
  /** For an outbox whose messages are not stored as they are. */
  translation?: Translation;
  /** What `columns` leave out, a sentence each. */
  unchecked?: string[];
}

/** Two SQL expressions that give the same text exactly if the lake holds the source's value. */
export interface ComparedColumn {
  id: number;
  /** Over the lake's rows. */
  stored: string;
  /** Over Postgres's text for the value. */
  expected(text: string): string;
  /** Whether Postgres reads that text back as the value. */
  isPostgresText: boolean;
  /** SQL that is true for a row that says nothing of the column, as one that is older than it. */
  unknown?: string;
}

/** A table with a row for each change. Its `scan` also gives `pos`, a row's place in its file. */
export interface ComparedLog extends ComparedTable {
  columns: LoggedColumn[];
  /** SQL over the rows. */
  event: {
    /** `read`, `insert`, `update`, `delete` or `truncate`. */
    op: string;
    commitLsn: string;
    /** The order among the events of one `commitLsn`. It is 0 for a read. */
    ordinal: string;
    /** Whether another event of the same `op` may have the same position, as the rows of a copy do. */
    sharesPosition: string;
    /** Whether an update tells its old row, or at least its old key. */
    hasBefore: string;
  };
  /** The LSN up to which the table has been delivered. */
  position?: bigint;
}

export interface LoggedColumn extends ComparedColumn {
  /** As `stored`, for the row before an update. */
  before: string;
  /** SQL that is true where an update left a TOASTed value alone, and so does not hold it. */
  unchanged: string;
}

/** How an outbox's messages become the rows of its table. */
export interface Translation {
  shape: Shape;
  /** Adds to a spool of messages a `textColumn` for each column of `shape`, and what the SQL below needs. */
  rows(spool: string): string;
  /** SQL that is false for a message that the table cannot hold. */
  fits: string;
  /** For a mirror, SQL for the texts of the key as it was before an update. They are NULL if it is not told. */
  oldKey?: string[];
}

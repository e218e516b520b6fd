import type { DuckDBConnection } from '@duckdb/node-api';

/** The process's one embedded DuckDB, whose memory budget all pipelines share. */
export interface Engine {
  /** Runs work on a connection of its own, whose temporary tables end with it. Never nest calls. */
  run<T>(work: Work<T>, options?: RunOptions): Promise<T>;
  /** The budget, by which work sizes what cannot spill. */
  readonly memoryBytes: number;
  /** How many threads one statement may use. */
  readonly threads: number;
  close(): Promise<void>;
}

export type Work<T> = (duck: DuckDBConnection, turn: Turn) => Promise<T>;

/** How work shares the engine with other work. One call at a time. */
export interface Turn {
  /** Waits for something other than DuckDB, and lets other work run if that takes long. */
  aside<T>(waiting: Promise<T>): Promise<T>;
  /** Starts other work on a connection of its own, unless that would have to wait. It must end before this work. */
  fork<T>(work: Work<T>): Promise<T> | undefined;
  /** Two large sorts side by side would both spill, so they take turns. */
  beforeSort(bytes: number): Promise<void>;
}

export interface RunOptions {
  /** Interrupts the running statement. */
  signal?: AbortSignal;
  /** Set for maintenance and copies, which always leave a permit free for commits. */
  background?: boolean;
  /** The work may be run twice. If it runs out of memory, it is started over once the work beside it has ended. */
  repeatable?: boolean;
  /** The longest line and the most columns that the work reads: both cost memory that cannot spill. */
  longestLine?: number;
  columns?: number;
}

import type { SourceTable } from '../../../batch/batch.js';
import type { Shape } from '../../../batch/shape.js';
import type { TidebergError } from '../../../errors.js';
import type { ReplicationPlan } from '../schema/plan.js';
import type { CopyJob } from './job.js';
import type { PgSnapshot } from './pg-snapshot.js';
import type { Writer } from './writers.js';

/** What a copy needs of a table. tables/tracked-table.ts implements it. */
export interface CopyableTable {
  readonly id: string;
  readonly oid: number;
  readonly source: SourceTable;
  readonly plan: ReplicationPlan | undefined;
  /** Each transition makes a new object, so comparing two shows whether the table moved on during an `await`. */
  readonly state: object;
  readonly isWaiting: boolean;
  readonly needsCopying: boolean;
  readonly writers: readonly Writer[] | undefined;
  readonly hasSkippedTransactions: boolean;
  noteWriters(writers: Writer[]): void;
  forgetVisibleTransactions(snapshot: PgSnapshot): boolean;
  beginCopy(snapshot: PgSnapshot): CopyJob;
  fallOutOfStep(reason: string): void;
  fail(error: TidebergError): void;
  forSink(shape: Shape): Shape;
  report(): void;
}

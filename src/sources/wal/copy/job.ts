import type { StagedPiece } from '../../../batch/batch.js';
import type { Lsn } from '../lsn.js';
import type { TableDefinition } from '../schema/definition.js';
import type { BlockRange } from './block-ranges.js';
import { PgSnapshot } from './pg-snapshot.js';

// A copy holds what its snapshot saw, and the stream adds every transaction that the snapshot did not see.
//
// A resumed copy reads its remaining pieces under a later snapshot. That is safe for a mirror with a key: any
// row on which the two snapshots differ was changed by a transaction that the stream delivers, and each change
// replaces every row that has its key.

/** What is being copied. It is stored as JSON, so that another process can finish the copy. */
export interface CopyPlan {
  id: string;
  /** The slot's generation when the copy began. See tables/offset-row.ts. */
  generation: string;
  /** The table's position in the lake when the copy began. */
  expected?: string;
  /** The slot is held here until the copy is committed. */
  from: string;
  snapshot: string;
  /** The table's definition when the copy began. The key is stored, so it keeps this name; see `CopyJob.definition`. */
  layout: TableDefinition;
  settingsDigest: string;
  resyncs: readonly string[];
  ranges: BlockRange[];
  /** Whether some pieces were read under a later snapshot. */
  resumed?: boolean;
  /** Whether a commit of it was tried, in which case its files may be live and must not be deleted. */
  offered?: boolean;
}

export interface CopiedPiece {
  /** Absent if the range held no rows. */
  staged?: StagedPiece;
  rows: number;
  bytes: number;
}

export class CopyJob {
  readonly snapshot: PgSnapshot;
  /** Set once all pieces are staged. The copy may be committed when the stream has come this far. */
  readyAt: Lsn | undefined;
  abandoned = false;
  /** The finished pieces, by the index of their range. */
  readonly pieces = new Map<number, CopiedPiece>();

  constructor(
    readonly plan: CopyPlan,
    /** Whether the table has been measured, so that the plan has its ranges. */
    public measured: boolean,
  ) {
    this.snapshot = new PgSnapshot(plan.snapshot);
  }

  get definition(): TableDefinition {
    return this.plan.layout;
  }

  /** The indexes of the ranges that have yet to be read. */
  get remaining(): number[] {
    return [...this.plan.ranges.keys()].filter((index) => !this.pieces.has(index));
  }

  get staged(): StagedPiece[] {
    return [...this.pieces].sort(([a], [b]) => a - b).flatMap(([, piece]) => piece.staged ?? []);
  }

  total(of: 'rows' | 'bytes'): number {
    return [...this.pieces.values()].reduce((sum, piece) => sum + piece[of], 0);
  }

  get progress(): number {
    return this.plan.ranges.length === 0 ? Number(this.measured) : this.pieces.size / this.plan.ranges.length;
  }
}

import type { StagedPiece } from '../../../batch/batch.js';
import type { Lsn } from '../lsn.js';
import type { Layout } from '../schema/definition.js';
import type { BlockRange } from './block-ranges.js';
import { PgSnapshot } from './pg-snapshot.js';

// A copy holds what its snapshot saw, and the stream adds every transaction that it did not see. A copy that
// is resumed reads its other pieces under a later snapshot. Any row on which the two differ was changed by
// a transaction that the stream delivers, and a change replaces every row with its key.

/** What a copy is of. It is stored, so that another process can finish it. */
export interface CopyPlan {
  id: string;
  generation: string;
  /** The table's position in the lake when the copy began. */
  expected?: string;
  /** The slot is held here until the copy is committed. */
  from: string;
  snapshot: string;
  layout: Layout;
  settingsDigest: string;
  resyncs: string[];
  ranges: BlockRange[];
  /** Some pieces were read under a later snapshot. */
  resumed?: boolean;
  /** A commit of it was tried, so its files may be live. */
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
  /** Set once it is complete: it may be shown when the stream has come this far. */
  readyAt: Lsn | undefined;
  abandoned = false;
  /** By the index of their range. */
  readonly pieces = new Map<number, CopiedPiece>();

  constructor(
    readonly plan: CopyPlan,
    /** Whether the plan has its ranges. */
    public measured: boolean,
  ) {
    this.snapshot = new PgSnapshot(plan.snapshot);
  }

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

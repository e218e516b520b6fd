import { STAND_IN } from '../../../batch/stand-ins.js';
import type { SourceContext } from '../../source.js';
import { type CopiedPiece, CopyJob, type CopyPlan } from './job.js';

const PLAN_ORDINAL = -1;

/**
 * A plan is stored in base64 if a column's default holds a stand-in, which the database could not store as
 * text.
 */
type StoredPlan = CopyPlan | { id: string; base64: string };

function packed(plan: CopyPlan): StoredPlan {
  const json = JSON.stringify(plan);
  return STAND_IN.test(json) ? { id: plan.id, base64: Buffer.from(json).toString('base64') } : plan;
}

function unpacked(plan: StoredPlan): CopyPlan {
  return 'base64' in plan ? (JSON.parse(Buffer.from(plan.base64, 'base64').toString()) as CopyPlan) : plan;
}

/** The copies in progress and their finished pieces, kept in Postgres so that they survive a kill. */
export class SavedCopies {
  constructor(private readonly context: SourceContext) {}

  /** Returns the unfinished copies, by table id. */
  async load(): Promise<Map<string, CopyJob>> {
    const { rows } = await this.context.database.query<{ table: string; ordinal: number; content: unknown }>(
      `SELECT source_table AS table, ordinal, content FROM tide.relay_copy_pieces
       WHERE pipeline = $1 ORDER BY ordinal`,
      [this.context.pipeline],
    );
    const jobs = new Map<string, CopyJob>();
    for (const { table, ordinal, content } of rows) {
      if (ordinal === PLAN_ORDINAL) {
        jobs.set(table, new CopyJob(unpacked(content as StoredPlan), true));
      } else {
        const { job: id, ...piece } = content as CopiedPiece & { job: string };
        if (jobs.get(table)?.plan.id === id) jobs.get(table)!.pieces.set(ordinal, piece);
      }
    }
    return jobs;
  }

  savePlan(table: string, job: CopyJob): Promise<void> {
    return this.write(table, PLAN_ORDINAL, packed(job.plan));
  }

  savePiece(table: string, job: CopyJob, index: number): Promise<void> {
    return this.write(table, index, { ...job.pieces.get(index), job: job.plan.id });
  }

  async forget(table: string, job: CopyJob): Promise<void> {
    await this.fenced(
      `DELETE FROM tide.relay_copy_pieces
       WHERE pipeline = $1 AND source_table = $2 AND $3 IN (content ->> 'id', content ->> 'job')`,
      [table, job.plan.id],
    );
  }

  private write(table: string, ordinal: number, content: object): Promise<void> {
    return this.fenced(
      `INSERT INTO tide.relay_copy_pieces (pipeline, source_table, ordinal, content) VALUES ($1, $2, $3, $4)
       ON CONFLICT (pipeline, source_table, ordinal) DO UPDATE SET content = excluded.content`,
      [table, ordinal, JSON.stringify(content)],
    );
  }

  private fenced(statement: string, values: unknown[]): Promise<void> {
    return this.context.database.transaction(async (transaction) => {
      await this.context.fence(transaction);
      await transaction.query(statement, [this.context.pipeline, ...values]);
    });
  }
}

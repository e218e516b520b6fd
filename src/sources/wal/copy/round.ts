import { randomUUID } from 'node:crypto';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg, { type Client } from 'pg';
import { SpoolWriter } from '../../../batch/spool-writer.js';
import { codeOf, hasKind, messageOf, TidebergError } from '../../../errors.js';
import type { SourceContext } from '../../source.js';
import { rowTooLong } from '../decode/long-rows.js';
import { type Lsn, parseLsn } from '../lsn.js';
import { shapeOf } from '../schema/definition.js';
import type { ReplicationPlan } from '../schema/plan.js';
import type { TransportControl } from '../transport/control.js';
import { planRanges } from './block-ranges.js';
import type { CopyableTable } from './copyable-table.js';
import type { CopyJob } from './job.js';
import { PgSnapshot } from './pg-snapshot.js';
import { measureHeaps, readPiece } from './read-piece.js';
import type { SavedCopies } from './saved-copies.js';

export interface RoundContext {
  context: SourceContext;
  control: TransportControl;
  savedCopies: SavedCopies;
  maxRowBytes: number;
  signal: AbortSignal;
  onPiece(): void;
  /** Returns the tables that this transaction sees defined just as they were when they were last planned. */
  unchangedIn(client: Client, tables: CopyableTable[]): Promise<CopyableTable[]>;
}

interface PieceTask {
  table: CopyableTable;
  job: CopyJob;
  index: number;
  source: ReplicationPlan;
}

const BEGIN = `BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
  SET LOCAL max_parallel_workers_per_gather = 0; SET LOCAL enable_seqscan = off`;
/** Writing Parquet takes about as much processor time as reading, and the server has other work. */
const MOST_READERS = Math.min(4, Math.max(2, Math.floor(availableParallelism() / 2)));
/** These errors mean that the table was altered or dropped between two pieces. */
const CHANGED_MEANWHILE = new Set(['42P01', '42703', '3F000', '40P01']);

/** Copies some tables under one snapshot, so that they can appear together as of one commit. */
export class CopyRound {
  private readonly tasks: PieceTask[] = [];
  private readonly jobs = new Map<CopyableTable, CopyJob>();
  private readonly failed = new AbortController();
  private readonly signal: AbortSignal;

  constructor(private readonly round: RoundContext) {
    this.signal = AbortSignal.any([round.signal, this.failed.signal]);
  }

  async run(tables: CopyableTable[]): Promise<void> {
    const readyAt = await this.round.context.database.session(async (client) => {
      const { exported, lsn } = await this.takeSnapshot(client, tables);
      for (const [table, job] of this.jobs) await this.enqueue(client, table, job);
      await this.readAll(client, exported);
      await client.query('COMMIT');
      return lsn;
    }, this.signal);
    for (const job of this.jobs.values()) job.readyAt = readyAt;
  }

  /**
   * Takes the snapshot and moves the tables to `copying`. The stream is paused meanwhile, so that every
   * transaction it has skipped is in the snapshot, and every later one is checked against the snapshot.
   */
  private async takeSnapshot(
    client: Client,
    tables: CopyableTable[],
  ): Promise<{ exported: string; lsn: Lsn }> {
    const states = new Map(tables.map((table) => [table, table.state]));
    const resume = this.round.control.pause();
    try {
      for (;;) {
        await client.query(BEGIN);
        const { rows } = await client.query<{ snapshot: string; exported: string; lsn: string }>(
          `SELECT pg_current_snapshot()::text AS snapshot, pg_export_snapshot() AS exported,
                  pg_current_wal_insert_lsn()::text AS lsn`,
        );
        const snapshot = new PgSnapshot(rows[0]!.snapshot);
        const unchanged = await this.round.unchangedIn(client, tables);
        const copyable = unchanged.filter((table) => table.state === states.get(table) && table.needsCopying);
        // A skipped transaction may not be visible yet, for a moment or until a synchronous standby has it. The
        // snapshot is then taken again.
        if (copyable.every((table) => table.forgetVisibleTransactions(snapshot))) {
          for (const table of copyable) this.jobs.set(table, table.beginCopy(snapshot));
          return { exported: rows[0]!.exported, lsn: parseLsn(rows[0]!.lsn) };
        }
        await client.query('ROLLBACK');
        await sleep(20, undefined, { signal: this.signal });
      }
    } finally {
      resume();
    }
  }

  private async enqueue(client: Client, table: CopyableTable, job: CopyJob): Promise<void> {
    if (job.abandoned) return;
    const source = table.plan!;
    if (!job.measured) {
      const oids = job.definition.members.map((member) => member.oid);
      await this.failingOnlyTable(table, job, async () => {
        job.plan.ranges = planRanges(await measureHeaps(client, oids));
        job.measured = true;
      });
    }
    if (job.abandoned) return;
    await this.round.savedCopies.savePlan(table.id, job);
    for (const index of job.remaining) this.tasks.push({ table, job, index, source });
  }

  private async readAll(leader: Client, exported: string): Promise<void> {
    const { database } = this.round.context;
    // One session is left for other pipelines and for the sql transport.
    const helpers = Math.min(MOST_READERS - 1, database.spareSessions() - 1, this.tasks.length - 1);
    const waiting = Array.from({ length: Math.max(0, helpers) }, () => new AbortController());
    const helping = [...waiting].map(async (wait) => {
      const work = async (client: Client) => {
        waiting.splice(waiting.indexOf(wait), 1);
        await client.query(`${BEGIN}; SET TRANSACTION SNAPSHOT ${pg.escapeLiteral(exported)}`);
        await this.read(client);
        await client.query('COMMIT');
      };
      await database.session(work, AbortSignal.any([this.signal, wait.signal])).catch((error: unknown) => {
        // A helper that never got a connection took no piece.
        if (!waiting.includes(wait)) this.failed.abort(error);
      });
    });
    await this.read(leader).catch((error: unknown) => this.failed.abort(error));
    for (const wait of waiting) wait.abort();
    await Promise.all(helping);
    this.signal.throwIfAborted();
  }

  /** Takes pieces from the queue, and reads the next one while the sink stages the one before. */
  private async read(client: Client): Promise<void> {
    const { context, savedCopies, maxRowBytes } = this.round;
    let staging: Promise<void> = Promise.resolve();
    try {
      for (let task = this.tasks.shift(); task && !this.signal.aborted; task = this.tasks.shift()) {
        const { table, job, index, source } = task;
        if (job.abandoned) continue;
        const shape = table.forSink(shapeOf(job.definition));
        const writer = new SpoolWriter(join(context.spoolDir, `${randomUUID()}.rows`));
        const limit = { bytes: maxRowBytes, error: () => rowTooLong(table.id, undefined, maxRowBytes) };
        const spool = await this.failingOnlyTable(table, job, () =>
          readPiece(client, source, shape.columns, job.plan.ranges[index]!, writer, limit),
        );
        await staging;
        staging = this.failingOnlyTable(table, job, async () => {
          if (!spool || job.abandoned) return;
          const staged =
            spool.lines > 0 ? await context.sink.stage(table.source, shape, spool, job.plan.from) : undefined;
          job.pieces.set(index, { staged, rows: spool.lines, bytes: spool.bytes });
          await savedCopies.savePiece(table.id, job, index);
          table.report();
          if (staged) this.round.onPiece();
        })
          .finally(() => writer.remove())
          .catch((error: unknown) => this.failed.abort(error));
      }
    } finally {
      await staging;
    }
  }

  /** Runs work for one table. A fault of that table stops or restarts its copy, and the round goes on. */
  private async failingOnlyTable<T>(
    table: CopyableTable,
    job: CopyJob,
    work: () => Promise<T>,
  ): Promise<T | undefined> {
    try {
      return await work();
    } catch (error) {
      const code = codeOf(error) ?? '';
      const ownFault = hasKind(error, 'table', 'needs-copy') || /^(0A|22|3F|40|42|54|55|XX)...$/.test(code);
      if (!ownFault || this.signal.aborted) throw error;
      if (job.abandoned) return undefined;
      if (CHANGED_MEANWHILE.has(code)) {
        table.fallOutOfStep('it was altered during its copy');
      } else if (error instanceof TidebergError) {
        table.fail(error);
      } else {
        const remedy = 'Mend the cause in Postgres. The copy is tried again by itself.';
        table.fail(
          new TidebergError('table', `Cannot copy it: ${messageOf(error)}`, { remedy, cause: error }),
        );
      }
      return undefined;
    }
  }
}

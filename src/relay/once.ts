import { presentMoment, type Moment } from '../control/delivery.js';
import type { PipelineRow } from '../control/pipeline.js';
import { TidebergError, type ErrorKind } from '../errors.js';
import type { Host } from './host.js';
import { classify } from './retry-policy.js';

const CLAIM_PATIENCE_MS = 60_000;

export interface PipelineOutcome {
  pipeline: string;
  /** Empty if all was delivered. */
  errors: TidebergError[];
}

interface OwnerProgress {
  delivered: boolean;
  errors: { kind: ErrorKind; message: string; remedy: string | null; table: string | null }[];
}

/**
 * Collects each pipeline's outcome in a run with `once`. If another relay owns a pipeline, it waits for that
 * relay.
 */
export class OnceRun {
  private readonly results = new Map<string, TidebergError[]>();
  private readonly followed = new Set<string>();
  private readonly firstRefusals = new Map<string, number>();
  private names: string[] | undefined;
  private start: Moment | undefined;

  constructor(private readonly host: Host) {}

  async recordStart(): Promise<void> {
    this.start ??= await presentMoment(this.host.database);
  }

  /** Pipelines that are saved after the start are not this run's concern. */
  remaining(rows: PipelineRow[]): PipelineRow[] {
    const names = (this.names ??= rows.map((row) => row.name));
    for (const name of names) {
      if (!this.results.has(name) && !rows.some((row) => row.name === name)) {
        this.record(name, [
          new TidebergError('blocked', 'The pipeline was disabled or deleted during the run.'),
        ]);
      }
    }
    return rows.filter((row) => names.includes(row.name) && !this.results.has(row.name));
  }

  record(pipeline: string, errors: TidebergError[]): void {
    this.results.set(pipeline, errors);
  }

  claimFailed(pipeline: string, error: unknown): void {
    const since = this.firstRefusals.get(pipeline) ?? performance.now();
    this.firstRefusals.set(pipeline, since);
    const cause = classify(error);
    if (cause.kind !== 'unavailable' || performance.now() - since > CLAIM_PATIENCE_MS)
      this.record(pipeline, [cause]);
  }

  async followOwner(pipeline: string): Promise<void> {
    if (!this.followed.has(pipeline)) {
      this.followed.add(pipeline);
      this.host.log.info({ pipeline }, 'Another relay owns the pipeline; waiting until it has delivered');
    }
    const { rows } = await this.host.database.query<OwnerProgress>(
      `SELECT tide.relay_delivered($1, $2, $3) AS delivered,
         ARRAY(SELECT json_build_object('kind', last_error_kind, 'message', last_error, 'remedy', remedy)
               FROM tide.relay_pipeline_state WHERE pipeline = $1 AND state = 'error'
               UNION ALL
               SELECT json_build_object('kind', 'table', 'message', t.message, 'remedy', t.remedy, 'table', table_name)
               FROM tide.relay_table_state t JOIN tide.relay_pipeline_state p USING (pipeline)
               WHERE pipeline = $1 AND t.state = 'error' AND p.state = 'running') AS errors
       FROM tide.relay_outbox_config WHERE name = $1`,
      [pipeline, this.start!.lsn, this.start!.snapshot],
    );
    const errors = (rows[0]?.errors ?? []).map(
      ({ kind, message, remedy, table }) =>
        new TidebergError(kind, `The relay that owns the pipeline reports: ${message}`, {
          remedy: remedy ?? undefined,
          table: table ?? undefined,
        }),
    );
    if (rows[0]?.delivered || errors.length > 0) this.record(pipeline, errors);
  }

  outcomes(): PipelineOutcome[] {
    const cutShort = [
      new TidebergError('unavailable', 'The relay was stopped before it had delivered everything.'),
    ];
    if (!this.names) throw cutShort[0]!;
    return this.names.map((pipeline) => ({ pipeline, errors: this.results.get(pipeline) ?? cutShort }));
  }
}

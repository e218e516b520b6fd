import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { Reporter } from '../sources/source.js';
import type { MeteredRequest } from '../storage/meter.js';
import type { PipelineReport, TableReport } from './status.js';

type GaugeTable<Report> = Record<string, [help: string, read: (report: Report) => number | boolean | null]>;

const PIPELINE_GAUGES: GaugeTable<PipelineReport> = {
  tideberg_pipeline_enabled: ['1 if the pipeline is enabled.', (p) => p.enabled],
  tideberg_pipeline_has_owner: ['1 if some relay runs the pipeline.', (p) => p.owner !== null],
  tideberg_pipeline_failing: [
    '1 if an enabled pipeline has an error.',
    (p) => p.enabled && p.last_error !== null,
  ],
  tideberg_lag_seconds: ['Age of the oldest change that is not in the lake.', (p) => p.lag_seconds],
  tideberg_lag_bytes: ['WAL written since the delivered position.', (p) => p.lag_bytes],
  tideberg_retained_wal_bytes: [
    "WAL that the pipeline's slot keeps on the server.",
    (p) => p.retained_wal_bytes,
  ],
  tideberg_pending_messages: ['Outbox messages not yet delivered.', (p) => p.pending_messages],
  tideberg_dead_letters: ['Outbox messages that wait in the dead-letter table.', (p) => p.dead_letters],
  tideberg_pipeline_slowed_by_budget: [
    '1 if the budget of write requests holds flushes back.',
    (p) => p.slowed_by_budget,
  ],
};

const TABLE_GAUGES: GaugeTable<TableReport> = {
  tideberg_table_failing: ['1 if the table has stopped and needs a person.', (t) => t.state === 'error'],
  tideberg_copy_progress_ratio: [
    'From 0 to 1, while the table is being copied.',
    (t) => (t.state === 'copying' ? t.copy_progress : null),
  ],
};

interface PipelineMetrics extends Pick<Reporter, 'committed'> {
  requested(request: MeteredRequest): void;
  failed(kind: string): void;
  /** This process no longer runs the pipeline. */
  released(): void;
}

/** Counters tell what this process did. Gauges tell the state of every pipeline, as Postgres has it. */
export class Metrics {
  readonly registry = new Registry();

  private readonly rows = this.counter('tideberg_rows_total', 'Rows and changes delivered.', 'table');
  private readonly bytes = this.counter(
    'tideberg_bytes_total',
    'Their size, as Postgres sent them.',
    'table',
  );
  private readonly commits = this.counter('tideberg_commits_total', 'Commits to the destination.', 'table');
  private readonly rescued = this.counter(
    'tideberg_rescued_values_total',
    'Values kept as text because their column cannot hold them.',
    'table',
  );
  private readonly errors = this.counter('tideberg_errors_total', 'Runs of a pipeline that failed.', 'kind');
  private readonly requests = this.counter(
    'tideberg_requests_total',
    'Requests to the store and the catalog.',
    'service',
    'action',
  );
  private readonly requestBytes = this.counter(
    'tideberg_request_bytes_total',
    'The size of their bodies, and of the replies.',
    'service',
    'direction',
  );
  private readonly commitSeconds = new Histogram({
    name: 'tideberg_commit_duration_seconds',
    help: 'Time taken to write and commit a batch.',
    labelNames: ['pipeline'],
    buckets: [0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300],
    registers: [this.registry],
  });
  private readonly owned = this.gauge('tideberg_pipeline_owned', '1 if this process runs the pipeline.', [
    'pipeline',
  ]);
  private readonly postgresUp = this.gauge(
    'tideberg_postgres_up',
    '1 if the status could be read from Postgres.',
    [],
  );
  private readonly pipelineGauges = this.gauges(PIPELINE_GAUGES, ['pipeline']);
  private readonly tableGauges = this.gauges(TABLE_GAUGES, ['pipeline', 'table']);

  constructor() {
    collectDefaultMetrics({ register: this.registry, eventLoopMonitoringPrecision: 100 });
  }

  pipeline(pipeline: string): PipelineMetrics {
    this.owned.set({ pipeline }, 1);
    return {
      committed: (table, { rows, bytes, rescuedValues, seconds }) => {
        this.rows.inc({ pipeline, table }, rows);
        this.bytes.inc({ pipeline, table }, bytes);
        this.commits.inc({ pipeline, table });
        this.rescued.inc({ pipeline, table }, rescuedValues);
        this.commitSeconds.observe({ pipeline }, Math.max(seconds, 0));
      },
      requested: ({ service, action, sentBytes, receivedBytes }) => {
        this.requests.inc({ pipeline, service, action });
        if (sentBytes) this.requestBytes.inc({ pipeline, service, direction: 'sent' }, sentBytes);
        if (receivedBytes) this.requestBytes.inc({ pipeline, service, direction: 'received' }, receivedBytes);
      },
      failed: (kind) => this.errors.inc({ pipeline, kind }),
      released: () => this.owned.set({ pipeline }, 0),
    };
  }

  /** If the status cannot be read, its gauges are left out, because a stale lag would look like a healthy one. */
  render(pipelines: PipelineReport[] | undefined): Promise<string> {
    this.postgresUp.set(Number(pipelines !== undefined));
    const reports = pipelines ?? [];
    this.pipelineGauges.show(reports.map((report) => ({ report, labels: { pipeline: report.name } })));
    this.tableGauges.show(
      reports.flatMap(({ name, tables }) =>
        tables.map((report) => ({ report, labels: { pipeline: name, table: report.table_name } })),
      ),
    );
    return this.registry.metrics();
  }

  private counter(name: string, help: string, ...labels: string[]): Counter {
    return new Counter({ name, help, labelNames: ['pipeline', ...labels], registers: [this.registry] });
  }

  private gauge(name: string, help: string, labelNames: string[]): Gauge {
    return new Gauge({ name, help, labelNames, registers: [this.registry] });
  }

  private gauges<Report>(table: GaugeTable<Report>, labelNames: string[]) {
    const all = Object.entries(table).map(([name, [help, read]]) => ({
      gauge: this.gauge(name, help, labelNames),
      read,
    }));
    return {
      show(series: { report: Report; labels: Record<string, string> }[]): void {
        for (const { gauge, read } of all) {
          gauge.reset();
          for (const { report, labels } of series) {
            const value = read(report);
            if (value !== null) gauge.set(labels, Number(value));
          }
        }
      },
    };
  }
}

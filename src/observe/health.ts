import type { PipelineReport, TableReport } from './status.js';
import { formatBytes, formatCount, formatDuration } from './units.js';

export type Health = 'good' | 'busy' | 'bad' | 'off';

export function healthOfTable({ state }: TableReport): Health {
  return (
    {
      streaming: 'good',
      copying: 'busy',
      waiting: 'busy',
      paused: 'off',
      error: 'bad',
      dropped: 'off',
    } as const
  )[state];
}

export function healthOfPipeline(pipeline: PipelineReport): Health {
  if (!pipeline.enabled) return 'off';
  const tables = pipeline.tables.map(healthOfTable);
  if (pipeline.owner === null || pipeline.last_error !== null || tables.includes('bad')) return 'bad';
  return pipeline.state === 'starting' || tables.includes('busy') ? 'busy' : 'good';
}

/** The pipeline's state for people to read. "running" alone would hide that some of its tables have stopped. */
export function stateOf({ state, tables }: PipelineReport): string {
  const failing = tables.filter((table) => table.state === 'error').length;
  return state === 'running' && failing > 0 ? `running without ${failing} of ${tables.length} tables` : state;
}

/** The pipeline's error, unless the view only repeats a table's error there, which is shown with that table. */
export function ownErrorOf({ last_error: error, tables }: PipelineReport): string | null {
  const ofTable = tables.some(
    ({ state, message }) => state === 'error' && message && error?.endsWith(message),
  );
  return ofTable ? null : error;
}

/** The figures that apply to a pipeline, worded alike on the page and in the terminal. */
export function figuresOf(pipeline: PipelineReport): { label: string; value: string }[] {
  const figures: [string, number | null, (value: number) => string][] = [
    ['Lag', pipeline.lag_seconds, formatDuration],
    ['Pending', pipeline.pending_messages, formatCount],
    [pipeline.kind === 'outbox' ? 'Pending size' : 'WAL behind', pipeline.lag_bytes, formatBytes],
    ['WAL retained', pipeline.retained_wal_bytes, formatBytes],
    ['Rows delivered', pipeline.rows_delivered, formatCount],
    ['Rescued values', pipeline.rescued_values, formatCount],
    ['Dead letters', pipeline.kind === 'outbox' ? pipeline.dead_letters : null, formatCount],
  ];
  return figures.flatMap(([label, value, format]) => (value === null ? [] : { label, value: format(value) }));
}

/** What the pipeline would ask of its store and catalog in a month, at its recent rate. */
export function monthlyRateOf(pipeline: PipelineReport): string | undefined {
  const { monthly_writes: writes, monthly_lists: lists, monthly_reads: reads } = pipeline;
  if (writes === null) return undefined;
  const [sent, received] = [pipeline.monthly_sent_bytes, pipeline.monthly_received_bytes];
  return (
    `A month at this rate: ${formatCount(writes)} writes, ${formatCount(lists ?? 0)} listings, ` +
    `${formatCount(reads ?? 0)} reads; ${formatBytes(sent ?? 0)} sent, ${formatBytes(received ?? 0)} received.`
  );
}

export const SLOWED_BY_BUDGET = 'Flushing less often, to stay within max_write_requests_per_hour.';

export function ago(time: string | null): string {
  return time
    ? `${formatDuration(Math.max(Math.round((Date.now() - Date.parse(time)) / 1000), 0))} ago`
    : 'never';
}

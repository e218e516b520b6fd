import {
  ago,
  figuresOf,
  type Health,
  healthOfPipeline,
  healthOfTable,
  monthlyRateOf,
  ownErrorOf,
  SLOWED_BY_BUDGET,
  stateOf,
} from './health.js';
import type { PipelineReport, TableReport } from './status.js';
import { alignLeft, widthOf } from './terminal-table.js';
import { type Colour, indented, paint, printable } from './terminal-text.js';
import { formatCount } from './units.js';

const COLOUR: Record<Health, Colour> = { good: 'green', busy: 'yellow', bad: 'red', off: 'dim' };
const HEADINGS = ['SOURCE', 'STATE', 'DESTINATION', 'ROWS', 'RESCUED', 'LAST COMMIT'];

export function renderStatus(pipelines: PipelineReport[]): string {
  if (pipelines.length === 0) return 'No pipelines yet. Start one with: tideberg mirror --warehouse ./lake\n';
  return pipelines.map((pipeline) => `${pipelineLines(pipeline).join('\n')}\n`).join('\n');
}

function pipelineLines(pipeline: PipelineReport): string[] {
  const state = paint(COLOUR[healthOfPipeline(pipeline)], stateOf(pipeline));
  const owner = pipeline.owner ? `run by ${printable(pipeline.owner)}` : 'no relay runs it';
  const lines = [
    `${paint('bold', printable(pipeline.name))}  ${state}  (${[pipeline.kind, pipeline.transport, owner].filter(Boolean).join(', ')})`,
    `  ${figuresOf(pipeline)
      .map(({ label, value }) => `${label}: ${value}`)
      .join('   ')}`,
  ];
  const rate = monthlyRateOf(pipeline);
  if (rate) lines.push(`  ${rate}`);
  if (pipeline.slowed_by_budget) lines.push(paint('yellow', `  ${SLOWED_BY_BUDGET}`));
  const error = ownErrorOf(pipeline);
  if (error !== null) {
    lines.push(paint('red', indented(`Error, ${ago(pipeline.last_error_at)}: ${error}`, '  ')));
    if (pipeline.remedy) lines.push(indented(pipeline.remedy, '    '));
  }
  if (pipeline.enabled && !pipeline.owner) lines.push('  Start a relay with: tideberg run');
  return pipeline.tables.length > 0 ? [...lines, '', ...tableLines(pipeline.tables)] : lines;
}

function tableLines(tables: TableReport[]): string[] {
  const rows = tables.map(cellsOf);
  const widths = HEADINGS.map((heading, i) =>
    rows.reduce((most, row) => Math.max(most, widthOf(row[i]!)), heading.length),
  );
  const padded = (cells: string[]) => cells.map((cell, i) => alignLeft(cell, widths[i]!));
  const line = (cells: string[]) => `  ${cells.join('  ').trimEnd()}`;
  return [
    paint('dim', line(padded(HEADINGS))),
    ...tables.flatMap((table, i) => [
      line(
        padded(rows[i]!).map((cell, column) =>
          column === 1 ? paint(COLOUR[healthOfTable(table)], cell) : cell,
        ),
      ),
      ...[table.message, table.remedy, ...table.warnings].flatMap((note) =>
        note ? indented(note, '    ') : [],
      ),
    ]),
  ];
}

function cellsOf(table: TableReport): string[] {
  const copying = table.state === 'copying';
  return [
    printable(table.table_name),
    copying ? `copying ${Math.floor((table.copy_progress ?? 0) * 100)}%` : table.state,
    printable(table.destination ?? ''),
    formatCount(copying ? (table.copied_rows ?? 0) : table.rows_delivered),
    formatCount(table.rescued_values),
    ago(table.last_commit_at),
  ];
}

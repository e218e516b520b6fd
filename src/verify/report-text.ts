import { alignLeft, widthOf } from '../observe/terminal-table.js';
import { type Colour, indented, paint, printable } from '../observe/terminal-text.js';
import { formatCount } from '../observe/units.js';
import { type Difference, faultsIn, hasFailed, type TableVerdict } from './report.js';

const COLOURS: Record<TableVerdict['status'], Colour> = {
  equal: 'green',
  different: 'red',
  error: 'red',
  skipped: 'dim',
};

const KINDS = { missing: 'missing from the lake', extra: 'extra in the lake', changed: 'changed' };

const counted = (count: number, noun: string) => `${formatCount(count)} ${noun}${count === 1 ? '' : 's'}`;

export function renderVerdicts(verdicts: TableVerdict[]): string {
  const several = new Set(verdicts.map(({ pipeline }) => pipeline)).size > 1;
  const names = verdicts.map(({ pipeline, table }) => printable(several ? `${pipeline}: ${table}` : table));
  const width = Math.max(...names.map(widthOf));
  const lines = verdicts.flatMap((verdict, index) => {
    const { status, differences, notes, remedy } = verdict;
    const unnamed = faultsIn(verdict) > differences.length ? ['…'] : [];
    const details = [
      ...differences.map(renderDifference),
      ...unnamed,
      ...notes,
      ...verdict.warnings.map((text) => `Warning: ${text}`),
      ...verdict.unchecked.map((text) => `Not checked: ${text}`),
      ...(remedy ? [remedy] : []),
    ];
    const heading = `${paint(COLOURS[status], status.padEnd(9))}  ${alignLeft(names[index]!, width)}  ${figures(verdict)}`;
    return [heading.trimEnd(), ...details.map((text) => indented(text, '  '))];
  });
  return `${[...lines, summary(verdicts)].join('\n')}\n`;
}

function figures(verdict: TableVerdict): string {
  if (verdict.status === 'skipped' || verdict.status === 'error') return '';
  const { missing, extra, changed, in_flux: inFlux } = verdict;
  const counts = Object.entries({ missing, extra, changed, 'written too often to compare': inFlux })
    .filter(([, count]) => count > 0)
    .map(([what, count]) => `${formatCount(count)} ${what}`);
  return [
    counted(verdict.rows, 'row'),
    ...counts,
    ...eventFigures(verdict),
    ...(verdict.repaired ? ['repaired'] : []),
  ].join(', ');
}

function eventFigures({ events }: TableVerdict): string[] {
  if (!events) return [];
  return [
    `${counted(events.replayed, 'event')} replayed`,
    ...(events.doubled > 0 ? [`${formatCount(events.doubled)} doubled`] : []),
    ...(events.lost > 0 ? [`${formatCount(events.lost)} lost`] : []),
  ];
}

function renderDifference({ kind, key, columns = [], event }: Difference): string {
  const spell = (value: string | null) =>
    value === null ? 'NULL' : /^-?\d+(\.\d+)?$/.test(value) ? value : `'${value}'`;
  const row = Object.entries(key).map(([name, value]) => `${name} = ${spell(value)}`);
  const changes = columns.map(
    ({ name, postgres, lake }) => `${name} is ${spell(postgres)} in Postgres and ${spell(lake)} in the lake`,
  );
  const place = event && `the ${event.op} at commit LSN ${event.commit_lsn}`;
  const ofEvent =
    place && (kind === 'extra' ? `${place} is repeated` : `an event before ${place} is missing`);
  const fault = ofEvent ?? (changes.join('; ') || KINDS[kind]);
  return printable(row.length > 0 ? `${row.join(', ')}: ${fault}` : fault);
}

function summary(verdicts: TableVerdict[]): string {
  const failed = verdicts.filter(hasFailed).length;
  if (failed > 0)
    return `${formatCount(failed)} of ${counted(verdicts.length, 'table')} failed verification.`;
  const equal = verdicts.filter(({ status }) => status === 'equal');
  if (equal.length === 0) return 'There was nothing to compare.';
  const rows = equal.reduce((sum, verdict) => sum + verdict.rows - verdict.in_flux, 0);
  const tables = (what: string, test: (verdict: TableVerdict) => boolean) =>
    verdicts.some(test) ? [`${what} ${counted(verdicts.filter(test).length, 'table')}.`] : [];
  return [
    `The lake equals Postgres in ${counted(equal.length, 'table')} and ${counted(Math.max(rows, 0), 'row')}.`,
    ...tables('See the warnings for', ({ warnings }) => warnings.length > 0),
    ...tables(
      'Not everything could be checked in',
      ({ status, unchecked }) => status === 'skipped' || unchecked.length > 0,
    ),
  ].join(' ');
}

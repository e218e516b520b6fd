import {
  DuckDBTimestampTZValue,
  DuckDBTypeId as TypeId,
  JsonDuckDBValueConverter,
  type DuckDBBlobValue,
  type DuckDBValueConverter,
  type Json,
} from '@duckdb/node-api';
import type { StreamedResult } from '../batch/duckdb-stream.js';
import { alignLeft, alignRight, widthOf } from '../observe/terminal-table.js';
import { printable } from '../observe/terminal-text.js';
import { formatCount } from '../observe/units.js';

/** Longer values are printed whole, but do not widen their column. */
const WIDEST_COLUMN = 80;
const BLOCK_CHARACTERS = 50_000;

DuckDBTimestampTZValue.timezoneOffsetInMinutes = 0;

/** A JSON number only where every parser reads it back exactly, and text otherwise. */
const toJson: DuckDBValueConverter<Json> = (value, type, converter) => {
  if (value === null) return null;
  if (typeof value === 'bigint') return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
  switch (type.typeId) {
    case TypeId.FLOAT:
      return JsonDuckDBValueConverter(shortestFloat(value as number), type, converter);
    case TypeId.BLOB:
      return `\\x${Buffer.from((value as DuckDBBlobValue).bytes).toString('hex')}`;
    case TypeId.INTERVAL:
      return String(value);
    default:
      return JsonDuckDBValueConverter(value, type, converter);
  }
};

/** An array of objects, one to a line. */
export async function* asJson({ result, chunks }: StreamedResult): AsyncIterable<string> {
  const keys = result.deduplicatedColumnNames().map((name) => JSON.stringify(name));
  const spell = (value: Json) => (Object.is(value, -0) ? '-0' : JSON.stringify(value));
  const object = (row: Json[]) =>
    `{${row.map((value, index) => `${keys[index]}:${spell(value)}`).join(',')}}`;
  let separator = '[\n';
  for await (const chunk of chunks) {
    yield separator + chunk.convertRows(toJson).map(object).join(',\n');
    separator = ',\n';
  }
  yield separator === '[\n' ? '[]\n' : '\n]\n';
}

/** A table whose column widths are those of its first rows. */
export async function* asTable({ result, chunks }: StreamedResult): AsyncIterable<string> {
  const names = result.columnNames().map(printable);
  const numeric = result
    .columnTypes()
    .map((type) => /^(U?[A-Z]*INT(EGER)?|FLOAT|DOUBLE|DECIMAL\(.*\))$/.test(String(type)));
  let widths = names.map(widthOf);
  const pad = (cell: string, index: number) =>
    (numeric[index] ? alignRight : alignLeft)(cell, widths[index] ?? 0);
  const line = (cells: string[]) => `${cells.map(pad).join('  ').trimEnd()}\n`;
  const header = () => line(names) + line(widths.map((width) => '-'.repeat(width)));

  let count = 0;
  for await (const rows of cellBlocks(chunks)) {
    if (count === 0) {
      const longest = (index: number) => Math.max(0, ...rows.map((row) => widthOf(row[index] ?? '')));
      widths = widths.map((width, index) => Math.max(width, Math.min(longest(index), WIDEST_COLUMN)));
      yield header();
    }
    count += rows.length;
    yield rows.map(line).join('');
  }
  yield `(${formatCount(count)} ${count === 1 ? 'row' : 'rows'})\n`;
}

/** Joins small chunks, as each data file gives its own. The last block may be empty. */
async function* cellBlocks(chunks: StreamedResult['chunks']): AsyncIterable<string[][]> {
  let rows: string[][] = [];
  let characters = 0;
  for await (const chunk of chunks) {
    for (const row of chunk.convertRows(toJson)) {
      const cells = row.map(cellOf);
      characters += cells.reduce((sum, cell) => sum + cell.length + 1, 0);
      rows.push(cells);
    }
    if (characters < BLOCK_CHARACTERS) continue;
    yield rows;
    [rows, characters] = [[], 0];
  }
  yield rows;
}

function cellOf(value: Json): string {
  if (value === null) return 'NULL';
  if (Object.is(value, -0)) return '-0';
  return printable(typeof value === 'string' ? value : JSON.stringify(value));
}

/** A `float` arrives widened to a double, in which 0.1 reads 0.10000000149011612. */
function shortestFloat(value: number): number {
  for (let digits = 1; digits < 10; digits++) {
    const short = Number(value.toPrecision(digits));
    if (Object.is(Math.fround(short), value)) return short;
  }
  return value;
}

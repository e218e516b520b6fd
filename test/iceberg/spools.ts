import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { LEADING_FIELDS, type Operation, type Spool, type SpoolKind } from '../../src/batch/batch.js';
import type { Column, PgType, Shape } from '../../src/batch/shape.js';

/** A TOASTed value that an update left alone. */
export const UNCHANGED = Symbol('unchanged');

export type Cell = string | number | null | typeof UNCHANGED;
export type Change = [Operation, ...Cell[]];

function typeOf(spelling: string): PgType {
  if (spelling.endsWith('[]')) {
    const element = typeOf(spelling.slice(0, -2));
    return { name: `${element.name}[]`, builtin: true, modifier: element.modifier, element };
  }
  const [, name = '', precision, scale] = /^(\w+)(?:\((\d+),(\d+)\))?$/.exec(spelling) ?? [];
  return { name, builtin: true, modifier: precision ? ((Number(precision) << 16) | Number(scale)) + 4 : -1 };
}

/**
 * Columns as `name type`, followed by `key`, `required` or `= default`. An id is the column's place in the list,
 * where `null` stands for a dropped column.
 */
export function shapeOf(...definitions: (string | null)[]): Shape {
  const shape: Shape = { columns: [], key: [] };
  definitions.forEach((definition, index) => {
    if (definition === null) return;
    const [, name = '', type = '', flag, initialDefault] =
      /^(.+?) (\S+?)(?: (key|required))?(?: = (.*))?$/.exec(definition) ?? [];
    const column: Column = { id: index + 1, name, type: typeOf(type), notNull: !!flag, initialDefault };
    shape.columns.push(column);
    if (flag === 'key') shape.key.push(column.id);
  });
  return shape;
}

function spell(cell: Cell): string {
  if (cell === UNCHANGED) return '\\U';
  if (cell === null) return '\\N';
  return String(cell).replaceAll('\\', '\\\\').replaceAll('\n', '\\n').replaceAll('\t', '\\t');
}

export class Spools {
  private seq = 0;

  constructor(private readonly folder: string) {}

  rows(shape: Shape, rows: Cell[][]): Spool {
    return this.write('rows', shape, rows, ['I']);
  }

  /** An `O` shares its `seq` with the line after it. Each event is its own transaction, at LSN 1000 + `seq`. */
  changes(shape: Shape, changes: Change[], kind: SpoolKind = 'changes'): Spool {
    const lines = changes.map(([op, ...cells]) => {
      const seq = op === 'O' ? this.seq + 1 : ++this.seq;
      const event = kind === 'events' ? [1000 + seq, 700, 1_700_000_000_000_001, 1, 900 + seq] : [];
      return [op, seq, ...event, ...shape.columns.map((_, index) => cells[index] ?? null)];
    });
    return this.write(kind, shape, lines, [...new Set(changes.map(([op]) => op))]);
  }

  private write(kind: SpoolKind, { columns }: Shape, cells: Cell[][], operations: Operation[]): Spool {
    const lines = cells.map((line) => `${line.map(spell).join('\t')}\n`);
    const text = lines.join('');
    const path = join(this.folder, randomUUID());
    writeFileSync(path, text);
    const skipped = LEADING_FIELDS[kind].length;
    const unchanged = columns.filter((_, index) => cells.some((line) => line[skipped + index] === UNCHANGED));
    return {
      path,
      kind,
      columns,
      lines: lines.length,
      bytes: Buffer.byteLength(text),
      longestLine: lines.reduce((most, line) => Math.max(most, Buffer.byteLength(line)), 0),
      operations,
      unchanged: unchanged.map(({ id }) => id),
    };
  }
}

import type { Column, Shape } from '../../batch/shape.js';
import type { ComparedColumn, ComparedTable, Incomparable } from '../../verify/lake-reader.js';
import { type MappedColumn, rescuedFieldOf, RETIRED } from '../model/column-map.js';
import type { Field } from '../model/fields.js';
import type { LakeTable } from '../model/lake-table.js';
import { rescuedText } from '../values/rescued.js';
import { fieldColumn } from '../work/file-work.js';
import { comparableText } from './comparable-text.js';

/** A column that the table holds, and what its earlier schemas tell of it. */
export interface HeldColumn {
  columnId: number;
  field: Field;
  /** The source's name for it, then those that it had before. Old rows have them in their JSON. */
  names: string[];
  /** Some rows may be older than it. */
  addedLater: boolean;
  /** Its old values were rounded to a float, and so differ from their text read as a double. */
  wasFloat: boolean;
  /** SQL for its text in `_rescued`. */
  rescued?: string;
}

/** How `verify` reads one kind of table. `scan` is given a subquery of `fields`, and may add columns to it. */
export type TableReading<Table extends ComparedTable> = Omit<
  Table,
  'destination' | 'rows' | 'files' | 'scan'
> & {
  fields: Field[];
  scan?: (rows: string) => string;
};

export type Obstacle = Omit<Incomparable, 'destination'>;

export function heldColumns(table: LakeTable, map: MappedColumn[]): HeldColumn[] {
  const { fields } = table;
  const { first, all } = table.schemaHistory();
  const rescued = rescuedFieldOf(table);
  return map.flatMap(({ columnId, fieldId, name }) => {
    const field = fields.find(({ id }) => id === fieldId);
    if (!field || columnId === RETIRED) return [];
    const versions = all.flatMap((schema) => schema.filter(({ id }) => id === fieldId));
    const former = versions
      .map((version) => version.name)
      .filter((each) => each !== field.name && !map.some((other) => other.name === each));
    const names = [...new Set([name, ...former])];
    return {
      columnId,
      field,
      names,
      addedLater: !first?.some(({ id }) => id === fieldId),
      wasFloat: field.type === 'double' && versions.some(({ type }) => type === 'float'),
      rescued:
        rescued && `coalesce(${names.map((each) => rescuedText(fieldColumn(rescued.id), each)).join(', ')})`,
    };
  });
}

export const heldAs = (held: HeldColumn[], name: string): HeldColumn | undefined =>
  held.find(({ names }) => names[0] === name);

export function compared({ id, type }: Column, { field, rescued }: HeldColumn): ComparedColumn {
  return { id, ...comparableText(type, field.type, fieldColumn(field.id), rescued) };
}

export function lackingColumns({ columns }: Shape, held: HeldColumn[]): string[] {
  return columns
    .filter(({ name }) => !heldAs(held, name))
    .map(({ name }) => `The lake lacks the column ${name}.`);
}

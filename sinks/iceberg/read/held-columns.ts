import type { Column, Shape } from '../../../src/batch/shape.js';
import type { ComparedColumn, Incomparable, LakeTable } from '../../../src/verify/lake-reader.js';
import { fieldColumn } from '../files/file-work.js';
import { currentSchema, type TableMetadata } from '../format/metadata.js';
import type { Field } from '../format/schema.js';
import { type MappedColumn, rescuedFieldOf, RETIRED } from '../table/column-map.js';
import { rescuedText } from '../values/rescued.js';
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

/** What one kind of table is read as. `scan` is given a subquery of `fields`, and may add to it. */
export type Reading<Table extends LakeTable> = Omit<Table, 'destination' | 'rows' | 'files' | 'scan'> & {
  fields: Field[];
  scan?: (rows: string) => string;
};

export type Obstacle = Omit<Incomparable, 'destination'>;

export function heldColumns(metadata: TableMetadata, map: MappedColumn[]): HeldColumn[] {
  const { fields } = currentSchema(metadata);
  const first = metadata.schemas.find((schema) => schema['schema-id'] === 0);
  const rescued = rescuedFieldOf(metadata);
  return map.flatMap(({ columnId, fieldId, name }) => {
    const field = fields.find(({ id }) => id === fieldId);
    if (!field || columnId === RETIRED) return [];
    const versions = metadata.schemas.flatMap((schema) => schema.fields.filter(({ id }) => id === fieldId));
    const former = versions
      .map((version) => version.name)
      .filter((each) => each !== field.name && !map.some((other) => other.name === each));
    const names = [...new Set([name, ...former])];
    return {
      columnId,
      field,
      names,
      addedLater: !first?.fields.some(({ id }) => id === fieldId),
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

import { z } from 'zod';
import { TidebergError } from '../../errors.js';
import type { Field } from './fields.js';
import type { LakeTable } from './lake-table.js';
import { PROPERTY } from './properties.js';

/** Holds the exact text of the values that their columns cannot hold, as a JSON object by column name. */
export const RESCUED_COLUMN = '_rescued';

/** Takes the place of `Column.id` for a field that is kept although its source column is gone. */
export const RETIRED = 0;

/** How a source column was last written. */
export interface MappedColumn {
  columnId: number;
  fieldId: number;
  /** The column's own name, which is also its key in `_rescued`. The field's name may differ. */
  name: string;
  /** The type that the column asked for. The field of an adopted table may have another. */
  declared: string;
  /** Whether `_rescued` may hold values of it. */
  rescuable: boolean;
}

const stored = z.array(z.tuple([z.int(), z.int(), z.string(), z.string(), z.boolean()]));

/** Absent before the first commit. */
export function readColumnMap(table: LakeTable): MappedColumn[] | undefined {
  const text = table.properties[PROPERTY.columns];
  if (text === undefined) return undefined;
  try {
    return stored.parse(JSON.parse(text)).map(([columnId, fieldId, name, declared, rescuable]) => {
      return { columnId, fieldId, name, declared, rescuable };
    });
  } catch (cause) {
    throw new TidebergError('table', `The table property ${PROPERTY.columns} has been altered.`, {
      remedy: 'Restore it from an earlier metadata file, or unset it to match the columns by name.',
      cause,
    });
  }
}

export function serializeColumnMap(map: MappedColumn[]): string {
  return JSON.stringify(
    map.map((entry) => [entry.columnId, entry.fieldId, entry.name, entry.declared, entry.rescuable]),
  );
}

export function isRescuedField(field: Field): boolean {
  return field.name === RESCUED_COLUMN && field.type === 'string';
}

export function rescuedFieldOf(table: LakeTable): Field | undefined {
  return table.fields.find(isRescuedField);
}

import type { Column } from '../../batch/shape.js';
import { type MappedColumn, RETIRED } from '../model/column-map.js';
import type { Field } from '../model/fields.js';

/** A field of the table, and how it was last written, unless another engine made it. */
export interface FieldCandidate {
  field: Field;
  mapped?: MappedColumn;
}

/**
 * - `id`: the source table is the same, so ids follow renames.
 * - `name`: it may have been replaced by another, in which the same id means another column.
 * - `name-then-id`: likewise, but the rows are replaced too, so a wrong guess costs nothing.
 */
export type Matching = 'id' | 'name' | 'name-then-id';

type MatchKey<T> = (item: T) => string | number | undefined;
type MatchRule = [MatchKey<Column>, MatchKey<FieldCandidate>];

const BY_ID_AND_NAME: MatchRule = [
  ({ id, name }) => `${id} ${name}`,
  ({ mapped }) => mapped && `${mapped.columnId} ${mapped.name}`,
];
const BY_ID: MatchRule = [({ id }) => id, ({ mapped }) => mapped?.columnId];
const BY_NAME: MatchRule = [
  ({ name }) => name,
  ({ mapped }) => (mapped?.columnId === RETIRED ? undefined : mapped?.name),
];
const BY_FIELD_NAME: MatchRule = [
  ({ name }) => name,
  ({ field, mapped }) => (mapped ? undefined : field.name),
];
const BY_FOLDED_FIELD_NAME: MatchRule = [
  ({ name }) => name.toLowerCase(),
  ({ field, mapped }) => (mapped ? undefined : field.name.toLowerCase()),
];

const RULES: Record<Matching, MatchRule[]> = {
  id: [BY_ID],
  name: [BY_ID_AND_NAME, BY_NAME],
  'name-then-id': [BY_ID_AND_NAME, BY_NAME, BY_ID],
};

/** The field that each column continues, by `Column.id`. No field is given to two columns. */
export function matchColumns(
  columns: Column[],
  candidates: FieldCandidate[],
  matching: Matching,
): Map<number, FieldCandidate> {
  const matches = new Map<number, FieldCandidate>();
  const free = new Set(candidates);
  for (const [keyOfColumn, keyOfCandidate] of [...RULES[matching], BY_FIELD_NAME, BY_FOLDED_FIELD_NAME]) {
    const byKey = new Map([...free].map((candidate) => [keyOfCandidate(candidate), candidate]));
    for (const column of columns) {
      const found = byKey.get(keyOfColumn(column));
      if (found && !matches.has(column.id) && free.delete(found)) matches.set(column.id, found);
    }
  }
  return matches;
}

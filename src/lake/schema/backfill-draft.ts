import type { DuckDBConnection } from '@duckdb/node-api';
import type { Column, Shape } from '../../batch/shape.js';
import type { KeyRenames, PendingField } from '../model/backfill.js';
import { isRescuedField, type MappedColumn } from '../model/column-map.js';
import { escapedBytes } from '../values/escaped-bytes.js';
import { recipeFor } from '../values/recipes.js';
import { type SchemaDraft, withRescuedField } from './schema-draft.js';

/** Adds to a mirror's backfill what its old files lack of a new draft. `defaulted` are new columns that they must show. */
export async function withBackfill(
  duck: DuckDBConnection,
  before: SchemaDraft,
  after: SchemaDraft,
  { standIns }: Shape,
  defaulted: Column[],
): Promise<SchemaDraft> {
  const { backfill } = before;
  const generation = backfill.generation + 1;
  const names = new Map(after.map.map(({ fieldId, name }) => [fieldId, name]));
  const pending = backfill.pending.flatMap((each): PendingField[] => {
    const key = names.get(each.field.id);
    return key === undefined ? [] : [{ ...each, key }];
  });
  for (const column of defaulted) {
    const { fieldId } = after.map.find(({ columnId }) => columnId === column.id)!;
    const place = after.fields.findIndex(({ id }) => id === fieldId);
    const field = after.fields[place]!;
    const given = { text: column.initialDefault!, source: column.type, target: field.type };
    const recipe = await recipeFor(duck, given, standIns);
    // A rescued value may be stored as NULL.
    if (recipe.rescued !== undefined) field.required = false;
    pending.push({ generation, field, place, key: column.name, recipe });
  }

  const keys = staleKeys(before, names, standIns);
  const draft = {
    ...after,
    backfill: {
      ...backfill,
      generation: keys.length > 0 || defaulted.length > 0 ? generation : backfill.generation,
      pending,
      renames: keys.length > 0 ? [...backfill.renames, { generation, keys }] : backfill.renames,
    },
  };
  return pending.some(({ recipe }) => recipe.rescued !== undefined) ? withRescuedField(draft) : draft;
}

/** The keys that `_rescued` may hold for columns that were renamed or dropped. `names` are the new ones by field id. */
function staleKeys(before: SchemaDraft, names: Map<number, string>, standIns = false): KeyRenames['keys'] {
  if (!before.fields.some(isRescuedField)) return [];
  const mayHaveKey = ({ fieldId, rescuable }: MappedColumn) =>
    rescuable || (standIns && before.fields.some(({ id, type }) => id === fieldId && escapedBytes('', type)));
  return before.map
    .filter((mapped) => names.get(mapped.fieldId) !== mapped.name && mayHaveKey(mapped))
    .map(({ fieldId, name }) => [name, names.get(fieldId) ?? null]);
}

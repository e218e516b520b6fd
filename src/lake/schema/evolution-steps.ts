import type { DuckDBConnection } from '@duckdb/node-api';
import type { SourceTable, TableBatch } from '../../batch/batch.js';
import { ExclusionList } from '../../batch/excluded-columns.js';
import type { Shape } from '../../batch/shape.js';
import { asTableFault, TidebergError } from '../../errors.js';
import type { BatchContent } from '../encode/content.js';
import type { FormatRules } from '../model/format-rules.js';
import type { LakeTable } from '../model/lake-table.js';
import { needsCopy } from '../model/needs-copy.js';
import { isAdopted, PROPERTY } from '../model/properties.js';
import { initialDefaultOf } from '../values/initial-defaults.js';
import { type EvolutionRules, evolveDraft, type SchemaDraft } from './schema-draft.js';
import { draftOf } from './table-plan.js';

/** Whether old rows can show a new column's default. Settings that ask for more than the table has will upgrade it. */
export function supportsDefaults(
  rules: FormatRules,
  table: SourceTable,
  base: LakeTable | undefined,
): boolean {
  return rules.supportsDefaults(table.settings) || base?.supportsDefaults === true;
}

/** The columns that a copy is written in. Each piece and the commit come to the same result by themselves. */
export async function draftForCopy(
  duck: DuckDBConnection,
  base: LakeTable,
  table: SourceTable,
  shape: Shape,
  partial: boolean,
): Promise<SchemaDraft> {
  // A copy of some partitions leaves the other rows in place, just as a batch of changes does.
  if (partial)
    return draftForChanges(duck, base, { table }, { shape, columnTypes: table.settings.column_types });
  const keepsRows = table.settings.mode !== 'mirror' && base.holdsRows;
  const rules = keepsRows
    ? ({ matching: 'name', oldRows: 'archived' } as const)
    : ({ matching: 'name-then-id', oldRows: 'none' } as const);
  return evolve(draftOf(base), shape, base, table, {
    ...rules,
    columnTypes: table.settings.column_types,
  });
}

/** The columns at the end of a batch. `copied` is the draft of its copy, if it has one. */
export async function draftForChanges(
  duck: DuckDBConnection,
  base: LakeTable,
  { table, truncate }: Pick<TableBatch, 'table' | 'truncate'>,
  { shape, columnTypes }: Pick<BatchContent, 'shape' | 'columnTypes'>,
  copied?: SchemaDraft,
): Promise<SchemaDraft> {
  const before = copied ?? draftOf(base);
  const mirror = table.settings.mode === 'mirror';
  const empty = (mirror && truncate) || (!copied && !base.holdsRows);
  // An outbox cannot be copied again, so its old rows count as archived even in a mirror. Its columns are matched by
  // name, since their ids are not stable.
  const oldRows = empty ? 'none' : mirror && table.kind === 'table' ? 'mirrored' : 'archived';
  const knowsIds = table.kind === 'table' && (copied !== undefined || PROPERTY.columns in base.properties);
  const draft = evolve(before, shape, base, table, {
    matching: knowsIds ? 'id' : 'name',
    oldRows,
    columnTypes,
  });
  if (empty) return draft;

  const known = new Set(before.map.map(({ columnId }) => columnId));
  const fields = new Map(draft.fields.map((field) => [field.id, field]));
  const fieldOf = new Map(draft.map.map(({ columnId, fieldId }) => [columnId, fields.get(fieldId)!]));
  for (const column of shape.columns) {
    const field = fieldOf.get(column.id)!;
    const fresh = field.id > before.lastFieldId;
    if (fresh && mirror && oldRows === 'archived' && shape.key.includes(column.id)) {
      throw new TidebergError(
        'table',
        `The rows in the ${base.rules.name} table have no ${column.name} of that type to be found by.`,
        {
          remedy: 'Restore the earlier key and column_types, or choose another "table".',
        },
      );
    }
    if (column.initialDefault === undefined || known.has(column.id)) continue;
    const possible = fresh && supportsDefaults(base.rules, table, base);
    const value = possible ? await initialDefaultOf(duck, column, field.type) : undefined;
    if (value !== undefined) field['initial-default'] = value;
    else if (oldRows === 'mirrored')
      throw needsCopy(`Old rows must show the default of the new column ${column.name}`);
  }
  return draft;
}

function evolve(
  before: SchemaDraft,
  shape: Shape,
  base: LakeTable,
  table: SourceTable,
  rules: Omit<EvolutionRules, 'format' | 'adopted'>,
): SchemaDraft {
  const names = [...before.map, ...shape.columns].map(({ name }) => name);
  const excluded = new ExclusionList(table.settings.exclude_columns).columnsOf(table, names);
  const formerFields = base.rules.readsByName ? base.schemaHistory().all.flat() : [];
  const formerNames = formerFields.map(({ name }) => name);
  const all = { ...rules, format: base.rules, adopted: isAdopted(base), excluded, formerNames };
  return asTableFault(() => evolveDraft(before, shape, all));
}

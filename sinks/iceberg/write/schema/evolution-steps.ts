import type { DuckDBConnection } from '@duckdb/node-api';
import type { SourceTable, TableBatch } from '../../../../src/batch/batch.js';
import { ExclusionList } from '../../../../src/batch/excluded-columns.js';
import type { Shape } from '../../../../src/batch/shape.js';
import { asTableFault, TidebergError } from '../../../../src/errors.js';
import { initialDefaultOf } from '../../files/initial-defaults.js';
import type { TableMetadata } from '../../format/metadata.js';
import { COLUMN_MAP_PROPERTY } from '../../table/column-map.js';
import { holdsRows, isAdopted } from '../../table/table-marks.js';
import type { Content } from '../content/content.js';
import { evolveDraft, needsCopy, type EvolutionRules, type SchemaDraft } from './schema-draft.js';
import { draftOf } from './table-plan.js';

export function supportsDefaults(table: SourceTable, metadata: TableMetadata | undefined): boolean {
  return Math.max(table.settings.format_version ?? 2, metadata?.['format-version'] ?? 2) >= 3;
}

/** The columns that a copy is written in. Each piece and the commit come to the same result by themselves. */
export function draftForCopy(metadata: TableMetadata, table: SourceTable, shape: Shape): SchemaDraft {
  const keepsRows = table.settings.mode !== 'mirror' && holdsRows(metadata);
  const rules = keepsRows
    ? ({ matching: 'name', oldRows: 'archived' } as const)
    : ({ matching: 'name-then-id', oldRows: 'none' } as const);
  return evolve(draftOf(metadata), shape, metadata, table, {
    ...rules,
    columnTypes: table.settings.column_types,
  });
}

/** The columns at the end of a batch. `copied` is the draft of its copy, if it has one. */
export async function draftForChanges(
  duck: DuckDBConnection,
  metadata: TableMetadata,
  { table, truncate }: TableBatch,
  { shape, columnTypes }: Content,
  copied?: SchemaDraft,
): Promise<SchemaDraft> {
  const before = copied ?? draftOf(metadata);
  const mirror = table.settings.mode === 'mirror';
  const empty = (mirror && truncate) || (!copied && !holdsRows(metadata));
  // An outbox has no rows to copy again, and no ids of its own for its columns.
  const oldRows = empty ? 'none' : mirror && table.kind === 'table' ? 'mirrored' : 'archived';
  const knowsIds =
    table.kind === 'table' && (copied !== undefined || COLUMN_MAP_PROPERTY in metadata.properties);
  const draft = evolve(before, shape, metadata, table, {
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
        `The rows in the Iceberg table have no ${column.name} of that type to be found by.`,
        {
          remedy: 'Restore the earlier key and column_types, or choose another "table".',
        },
      );
    }
    if (column.initialDefault === undefined || known.has(column.id)) continue;
    const possible = fresh && supportsDefaults(table, metadata);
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
  metadata: TableMetadata,
  table: SourceTable,
  rules: Omit<EvolutionRules, 'adopted'>,
): SchemaDraft {
  const names = [...before.map, ...shape.columns].map(({ name }) => name);
  const excluded = new ExclusionList(table.settings.exclude_columns).columnsOf(table, names);
  const all = { ...rules, adopted: isAdopted(metadata), excluded };
  return asTableFault(() => evolveDraft(before, shape, all));
}

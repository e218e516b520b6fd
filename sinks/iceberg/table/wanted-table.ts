import type { Field } from '../../../src/lake/model/fields.js';
import type { WantedTable } from '../../../src/lake/model/lake-table.js';
import { isAdopted } from '../../../src/lake/model/properties.js';
import { isFloat } from '../../../src/lake/values/duckdb-values.js';
import type { NewTable, TableUpdate } from '../format/changes.js';
import { reservationUpdates, schemaUpdates, sortOrderUpdates, specUpdates } from '../format/evolution.js';
import { parsePartitionBy, parseSortBy } from '../format/layout-terms.js';
import { currentSchema, type TableMetadata } from '../format/metadata.js';
import type { Schema } from '../format/schema.js';
import { applyUpdates } from '../format/updates.js';
import { formatVersionOf } from './rules.js';

/** What a catalog is asked to create. */
export function newTableOf(wantedTable: WantedTable, properties: Record<string, string>): NewTable {
  const { fields, key, partitionBy = [], sortBy = [], settings } = wantedTable;
  const schema: Schema = { type: 'struct', 'schema-id': 0, fields };
  return {
    schema: { ...schema, 'identifier-field-ids': identifierIds(key) },
    spec: parsePartitionBy(partitionBy, schema),
    sortOrder: parseSortBy(sortBy, schema),
    properties: {
      'format-version': String(formatVersionOf(settings)),
      'write.parquet.compression-codec': 'zstd',
      ...properties,
    },
  };
}

/** The updates that make a table what is wanted, and the metadata that they lead to. */
export function evolveTable(
  base: TableMetadata,
  wantedTable: WantedTable,
): { metadata: TableMetadata; updates: TableUpdate[] } {
  const { fields, reserved, key, partitionBy, sortBy, settings } = wantedTable;
  const updates: TableUpdate[] = [];
  let metadata = base;
  const apply = (step: TableUpdate[]) => {
    if (step.length === 0) return;
    updates.push(...step);
    metadata = applyUpdates(metadata, step);
  };

  const version = formatVersionOf(settings);
  if (version > base['format-version'])
    apply([{ action: 'upgrade-format-version', 'format-version': version }]);
  // Somebody else's table keeps its own identifier fields, as far as they are still allowed.
  const theirs = currentSchema(base)['identifier-field-ids'] ?? [];
  const identifierFieldIds = isAdopted(base)
    ? theirs.filter((id) => fields.some((field) => field.id === id && field.required))
    : identifierIds(key);
  if (reserved) apply(reservationUpdates(metadata, { fields: reserved, identifierFieldIds }));
  apply(schemaUpdates(metadata, { fields, identifierFieldIds }));
  if (partitionBy) apply(specUpdates(metadata, partitionBy));
  if (sortBy) apply(sortOrderUpdates(metadata, sortBy));
  return { metadata, updates };
}

/** The spec allows only required primitives as identifier fields, and no floats. */
function identifierIds(key: Field[]): number[] {
  const allowed = key.every(({ required, type }) => required && typeof type === 'string' && !isFloat(type));
  return allowed ? key.map(({ id }) => id) : [];
}

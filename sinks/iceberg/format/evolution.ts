import { isDeepStrictEqual } from 'node:util';
import { allFields, type Field, highestFieldId, kindOf } from '../../../src/lake/model/fields.js';
import { stringifyJson } from '../../../src/lake/model/json.js';
import type { TableUpdate } from './changes.js';
import { parsePartitionBy, parseSortBy } from './layout-terms.js';
import {
  currentSchema,
  defaultSortOrder,
  defaultSpec,
  type PartitionField,
  type PartitionSpec,
  type SortOrder,
  type TableMetadata,
} from './metadata.js';
import { numberedName } from './partition.js';
import type { Schema } from './schema.js';

// Each function returns no update if the table is as wanted, and goes back to an earlier schema, spec or order
// that is. A REST catalog reuses those too, so the ids that we predict are the ids that it assigns.

const nextId = (ids: number[]) => Math.max(0, ...ids) + 1;

export function schemaUpdates(
  metadata: TableMetadata,
  wanted: { fields: Field[]; identifierFieldIds?: number[] },
): TableUpdate[] {
  const schema: Schema = {
    type: 'struct',
    'schema-id': nextId(metadata.schemas.map((each) => each['schema-id'])),
    ...(wanted.identifierFieldIds?.length && { 'identifier-field-ids': wanted.identifierFieldIds }),
    fields: wanted.fields,
  };
  const outline = schemaOutline(schema);
  if (schemaOutline(currentSchema(metadata)) === outline) return [];
  const known = metadata.schemas.find((each) => schemaOutline(each) === outline);
  if (known) return [{ action: 'set-current-schema', 'schema-id': known['schema-id'] }];
  const lastColumnId = Math.max(metadata['last-column-id'], highestFieldId(schema));
  return [
    { action: 'add-schema', schema, 'last-column-id': lastColumnId },
    { action: 'set-current-schema', 'schema-id': -1 },
  ];
}

/** Takes the ids of new fields without showing them: the schema is added, and does not become the current one. */
export function reservationUpdates(
  metadata: TableMetadata,
  wanted: { fields: Field[]; identifierFieldIds?: number[] },
): TableUpdate[] {
  if (highestFieldId({ type: 'struct', fields: wanted.fields }) <= metadata['last-column-id']) return [];
  return schemaUpdates(metadata, wanted).filter(({ action }) => action === 'add-schema');
}

/** Equal for schemas that differ only in how their JSON is spelled. */
function schemaOutline(schema: Schema): string {
  const fields = allFields(schema).map((field) => [
    field.id,
    field.name,
    field.required,
    typeof field.type === 'string' ? field.type.replaceAll(' ', '') : kindOf(field.type),
    field.doc,
    field['initial-default'],
    field['write-default'],
  ]);
  return stringifyJson([fields, schema['identifier-field-ids']?.toSorted() ?? []]);
}

const fieldOutline = (field: PartitionField) => `${field['source-id']} ${field.transform}`;
const specOutline = (spec: PartitionSpec) =>
  spec.fields.filter((field) => field.transform !== 'void').map(fieldOutline);

export function specUpdates(metadata: TableMetadata, partitionBy: string[]): TableUpdate[] {
  const schema = currentSchema(metadata);
  const wanted = parsePartitionBy(partitionBy, schema);
  if (isDeepStrictEqual(specOutline(defaultSpec(metadata)), specOutline(wanted))) return [];

  const specs = metadata['partition-specs'];
  const earlier = specs.flatMap((spec) => spec.fields);
  let lastId = metadata['last-partition-id'];
  const fields = wanted.fields.map((field) => {
    const same = earlier.findLast((each) => fieldOutline(each) === fieldOutline(field));
    const isColumnName = (name: string) =>
      schema.fields.some((column) => column.name === name && column.id !== field['source-id']);
    if (same) return isColumnName(same.name) ? { ...same, name: field.name } : same;
    // Engines show the fields of all specs side by side, so a name means one field for good.
    const fresh = { ...field, 'field-id': ++lastId };
    // A name that a field has given up counts too, since a REST catalog keeps it.
    const isTaken = earlier.some((each) => [field.name, numberedName(field.name, each)].includes(each.name));
    return isTaken ? { ...fresh, name: numberedName(field.name, fresh) } : fresh;
  });
  const known = specs.find((spec) => isDeepStrictEqual(spec.fields, fields));
  if (known) return [{ action: 'set-default-spec', 'spec-id': known['spec-id'] }];
  return [
    { action: 'add-spec', spec: { 'spec-id': nextId(specs.map((spec) => spec['spec-id'])), fields } },
    { action: 'set-default-spec', 'spec-id': -1 },
  ];
}

export function sortOrderUpdates(metadata: TableMetadata, sortBy: string[]): TableUpdate[] {
  const { fields } = parseSortBy(sortBy, currentSchema(metadata));
  const isWanted = (order: SortOrder) => isDeepStrictEqual(order.fields, fields);
  if (isWanted(defaultSortOrder(metadata))) return [];
  const orders = metadata['sort-orders'];
  const known = orders.find(isWanted);
  if (known) return [{ action: 'set-default-sort-order', 'sort-order-id': known['order-id'] }];
  const id = fields.length > 0 ? nextId(orders.map((order) => order['order-id'])) : 0;
  return [
    { action: 'add-sort-order', 'sort-order': { 'order-id': id, fields } },
    { action: 'set-default-sort-order', 'sort-order-id': -1 },
  ];
}

/** `undefined` removes a property. */
export function propertyUpdates(
  { properties }: TableMetadata,
  wanted: Record<string, string | undefined>,
): TableUpdate[] {
  const updates: Record<string, string> = {};
  const removals: string[] = [];
  for (const [name, value] of Object.entries(wanted)) {
    if (value === properties[name]) continue;
    if (value === undefined) removals.push(name);
    else updates[name] = value;
  }
  const set = { action: 'set-properties', updates } as const;
  return removals.length > 0 ? [set, { action: 'remove-properties', removals }] : [set];
}

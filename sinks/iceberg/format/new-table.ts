import { randomUUID } from 'node:crypto';
import type { NewTable } from './changes.js';
import type { TableMetadata } from './metadata.js';
import { highestPartitionId } from './partition.js';
import { highestFieldId } from '../../../src/lake/model/fields.js';

/** The first metadata of a table, for catalogs that only store a pointer. Field ids stay as given. */
export function newTableMetadata(table: NewTable, location: string): TableMetadata {
  const { 'format-version': version = '2', ...properties } = table.properties ?? {};
  const spec = { 'spec-id': 0, fields: table.spec?.fields ?? [] };
  const sortFields = table.sortOrder?.fields ?? [];
  // Order 0 is reserved for "unsorted".
  const order = { 'order-id': sortFields.length > 0 ? 1 : 0, fields: sortFields };
  return {
    'format-version': Number(version),
    'table-uuid': randomUUID(),
    location,
    'last-sequence-number': 0,
    'last-updated-ms': Date.now(),
    'last-column-id': highestFieldId(table.schema),
    'current-schema-id': 0,
    schemas: [{ ...table.schema, 'schema-id': 0 }],
    'default-spec-id': 0,
    'partition-specs': [spec],
    'last-partition-id': highestPartitionId([spec]),
    'default-sort-order-id': order['order-id'],
    'sort-orders': [order],
    properties,
    ...(Number(version) >= 3 && { 'next-row-id': 0 }),
    refs: {},
    snapshots: [],
    'snapshot-log': [],
    'metadata-log': [],
  };
}

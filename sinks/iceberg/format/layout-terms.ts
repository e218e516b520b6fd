import { parsePartitionTerms, parseSortTerms } from '../../../src/lake/layout/terms.js';
import { parseTransform } from '../../../src/lake/layout/transforms.js';
import { type Field, findField, type StructType } from '../../../src/lake/model/fields.js';
import type { TableLayout } from '../../../src/lake/model/table-layout.js';
import {
  defaultSortOrder,
  defaultSpec,
  numberProperty,
  type PartitionSpec,
  type SortField,
  type SortOrder,
  type TableMetadata,
} from './metadata.js';
import { FIRST_PARTITION_ID } from './partition.js';

/** The partition spec for the terms of `partition_by`. */
export function parsePartitionBy(terms: string[], schema: StructType): PartitionSpec {
  const taken = new Set(schema.fields.map((field) => field.name.toLowerCase()));
  const fields = parsePartitionTerms(terms, schema).map(({ sourceId, transform }, index) => {
    const column = findField(schema, sourceId)!;
    const name = transform === 'identity' ? column.name : freeName(column, transform, taken);
    return { name, transform, 'source-id': sourceId, 'field-id': FIRST_PARTITION_ID + index };
  });
  return { 'spec-id': 0, fields };
}

/** The sort order for the terms of `sort_by`. */
export function parseSortBy(terms: string[], schema: StructType): SortOrder {
  const fields = parseSortTerms(terms, schema).map((term): SortField => ({
    transform: term.transform,
    'source-id': term.sourceId,
    direction: term.descending ? 'desc' : 'asc',
    'null-order': term.nullsFirst ? 'nulls-first' : 'nulls-last',
  }));
  return { 'order-id': fields.length > 0 ? 1 : 0, fields };
}

/** The layout of the default partition spec and sort order. */
export function layoutOf(metadata: TableMetadata): TableLayout {
  const [spec, order] = [defaultSpec(metadata), defaultSortOrder(metadata)];
  return {
    specId: spec['spec-id'],
    partitionBy: spec.fields.map((field) => ({ sourceId: field['source-id'], transform: field.transform })),
    sortOrderId: order['order-id'],
    sortBy: order.fields.map((field) => ({
      sourceId: field['source-id'],
      transform: field.transform,
      descending: field.direction === 'desc',
      nullsFirst: field['null-order'] === 'nulls-first',
    })),
    targetFileBytes: numberProperty(metadata, 'write.target-file-size-bytes'),
  };
}

/** Only an identity field may share its name with a column. */
function freeName(column: Field, transform: string, taken: Set<string>): string {
  const { name } = parseTransform(transform);
  const plain = `${column.name}_${name === 'truncate' ? 'trunc' : name}`;
  let free = plain;
  for (let suffix = 2; taken.has(free.toLowerCase()); suffix++) free = `${plain}_${suffix}`;
  taken.add(free.toLowerCase());
  return free;
}

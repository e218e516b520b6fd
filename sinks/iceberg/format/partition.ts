import { resultType } from '../../../src/lake/layout/transforms.js';
import { findField } from '../../../src/lake/model/fields.js';
import { currentSchema, type PartitionField, type PartitionSpec, type TableMetadata } from './metadata.js';
import type { Schema } from './schema.js';

export const FIRST_PARTITION_ID = 1000;

export function highestPartitionId(specs: PartitionSpec[]): number {
  const ids = specs.flatMap((spec) => spec.fields.map((field) => field['field-id']));
  return Math.max(FIRST_PARTITION_ID - 1, ...ids);
}

/** The name for a field whose own is taken. */
export function numberedName(name: string, field: Pick<PartitionField, 'field-id'>): string {
  return `${name}_${field['field-id']}`;
}

/**
 * Java cannot load a table in which a field of any spec, however old, is named like a column other than its source.
 * Manifests are read by field id, so the field can give way.
 */
export function withoutColumnNames(spec: PartitionSpec, schema: Schema): PartitionSpec {
  const fields = spec.fields.map((field) => {
    let { name } = field;
    while (schema.fields.some((column) => column.name === name && column.id !== field['source-id']))
      name = numberedName(name, field);
    return { ...field, name };
  });
  return { ...spec, fields };
}

/** The newest schema that has all of a spec's columns: an old spec may outlive one of them. */
export function schemaOfSpec(metadata: TableMetadata, spec: PartitionSpec): Schema {
  const current = currentSchema(metadata);
  const fits = (schema: Schema) => spec.fields.every((field) => findField(schema, field['source-id']));
  return fits(current) ? current : (metadata.schemas.findLast(fits) ?? current);
}

/** The type of each value in a partition tuple. */
export function partitionTypes(metadata: TableMetadata, spec: PartitionSpec): string[] {
  const schema = schemaOfSpec(metadata, spec);
  return spec.fields.map((field) => {
    const source = findField(schema, field['source-id'])?.type;
    return resultType(field.transform, typeof source === 'string' ? source : 'string');
  });
}

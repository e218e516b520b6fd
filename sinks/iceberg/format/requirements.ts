import { TidebergError } from '../../../src/errors.js';
import type { TableRequirement, TableUpdate } from './changes.js';
import { stringifyJson } from '../../../src/lake/model/json.js';
import type { TableMetadata } from './metadata.js';

/** Throws `conflict` unless all hold. The metadata is undefined for a table that does not exist. */
export function checkRequirements(
  metadata: TableMetadata | undefined,
  requirements: TableRequirement[],
): void {
  const broken = requirements.find((each) =>
    metadata ? !holds(metadata, each) : each.type !== 'assert-create',
  );
  if (broken) {
    throw new TidebergError('conflict', `Another writer changed the table: ${stringifyJson(broken)} failed.`);
  }
}

function holds(metadata: TableMetadata, requirement: TableRequirement): boolean {
  switch (requirement.type) {
    case 'assert-create':
      return false;
    case 'assert-table-uuid':
      return metadata['table-uuid'].toLowerCase() === requirement.uuid.toLowerCase();
    case 'assert-ref-snapshot-id':
      return (metadata.refs[requirement.ref]?.['snapshot-id'] ?? null) === requirement['snapshot-id'];
    case 'assert-last-assigned-field-id':
      return metadata['last-column-id'] === requirement['last-assigned-field-id'];
    case 'assert-current-schema-id':
      return metadata['current-schema-id'] === requirement['current-schema-id'];
    case 'assert-last-assigned-partition-id':
      return metadata['last-partition-id'] === requirement['last-assigned-partition-id'];
    case 'assert-default-spec-id':
      return metadata['default-spec-id'] === requirement['default-spec-id'];
    case 'assert-default-sort-order-id':
      return metadata['default-sort-order-id'] === requirement['default-sort-order-id'];
  }
}

/** Requires that nothing which the updates build on has changed since `base`. */
export function requirementsFor(base: TableMetadata, updates: TableUpdate[]): TableRequirement[] {
  const all: TableRequirement[] = [
    { type: 'assert-table-uuid', uuid: base['table-uuid'] },
    ...updates.flatMap((update) => guardsOf(base, update)),
  ];
  return [...new Map(all.map((each) => [stringifyJson(each), each])).values()];
}

function guardsOf(base: TableMetadata, update: TableUpdate): TableRequirement[] {
  const refUnchanged = (ref: string): TableRequirement => ({
    type: 'assert-ref-snapshot-id',
    ref,
    'snapshot-id': base.refs[ref]?.['snapshot-id'] ?? null,
  });
  switch (update.action) {
    case 'set-snapshot-ref':
    case 'remove-snapshot-ref':
      return [refUnchanged(update['ref-name'])];
    case 'remove-snapshots':
      // A rollback meanwhile could have made one of them current again.
      return Object.keys(base.refs).map(refUnchanged);
    case 'add-schema':
      return [{ type: 'assert-last-assigned-field-id', 'last-assigned-field-id': base['last-column-id'] }];
    case 'set-current-schema':
      return [{ type: 'assert-current-schema-id', 'current-schema-id': base['current-schema-id'] }];
    case 'add-spec':
      return [
        {
          type: 'assert-last-assigned-partition-id',
          'last-assigned-partition-id': base['last-partition-id'],
        },
      ];
    case 'set-default-spec':
      return [{ type: 'assert-default-spec-id', 'default-spec-id': base['default-spec-id'] }];
    case 'remove-partition-specs':
      // Another writer could have gone back to one of them, or added files under it.
      return [
        { type: 'assert-default-spec-id', 'default-spec-id': base['default-spec-id'] },
        ...Object.keys(base.refs).map(refUnchanged),
      ];
    case 'set-default-sort-order':
      return [
        { type: 'assert-default-sort-order-id', 'default-sort-order-id': base['default-sort-order-id'] },
      ];
    default:
      return [];
  }
}

import type { SourceTable } from '../../batch/batch.js';
import type { TableFormat } from './table-format.js';
import type { TableId } from './table-id.js';

/** The lake table that a source table or an outbox goes to. */
export function destinationOf(format: TableFormat, { schema, name, settings }: SourceTable): TableId {
  // A dot in the `namespace` setting separates levels; in a schema's name it does not.
  const namespace = settings.namespace ?? schema?.replaceAll('.', '_') ?? 'default';
  return format.identify(namespace, settings.table ?? name);
}

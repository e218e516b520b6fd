import { randomBytes } from 'node:crypto';
import { pino } from 'pino';
import type { Catalog, LoadedTable, TableCommit } from '../../sinks/iceberg/catalogs/catalog.js';
import type { CatalogConfig } from '../../sinks/iceberg/catalogs/config.js';
import { openCatalog } from '../../sinks/iceberg/catalogs/open.js';
import type { NewTable, TableUpdate } from '../../sinks/iceberg/format/changes.js';
import { ancestry } from '../../sinks/iceberg/format/metadata.js';
import { requirementsFor } from '../../sinks/iceberg/format/requirements.js';
import type { TidebergError } from '../../src/errors.js';
import type { FormatContext } from '../../src/lake/model/table-format.js';
import { defer } from '../support/cleanup.js';

export const ORDERS: NewTable = {
  schema: {
    type: 'struct',
    'schema-id': 0,
    fields: [
      { id: 1, name: 'id', required: true, type: 'long' },
      {
        id: 2,
        name: 'tags',
        required: false,
        type: { type: 'list', 'element-id': 5, element: 'string', 'element-required': false },
      },
      { id: 3, name: 'total', required: false, type: 'decimal(12, 2)' },
      { id: 4, name: 'placed_at', required: false, type: 'timestamptz' },
    ],
  },
};

export const uniqueNamespace = () => `ns_${randomBytes(4).toString('hex')}`;

export async function connect(config: CatalogConfig, context: Partial<FormatContext> = {}): Promise<Catalog> {
  const catalog = await openCatalog(config, { log: pino({ level: 'silent' }), ...context } as FormatContext);
  defer(() => catalog.close());
  return catalog;
}

export function createOrders(catalog: Catalog, properties?: Record<string, string>): Promise<LoadedTable> {
  return catalog.create(catalog.identify(uniqueNamespace(), 'orders'), { ...ORDERS, properties });
}

export function changing(table: LoadedTable, updates: TableUpdate[]): TableCommit {
  return { table, updates, requirements: requirementsFor(table.metadata, updates) };
}

/** A snapshot with an id beyond 2^53, known by its label. Catalogs do not open its manifest list. */
export function appending(table: LoadedTable, label: string): TableCommit {
  const id = (randomBytes(8).readBigUInt64BE() >> 2n) | (1n << 62n) | 1n;
  const snapshot = {
    'snapshot-id': id,
    'parent-snapshot-id': table.metadata['current-snapshot-id'],
    'sequence-number': table.metadata['last-sequence-number'] + 1,
    'timestamp-ms': Date.now(),
    'manifest-list': `${table.metadata.location}/metadata/snap-${id}.avro`,
    summary: { operation: 'append', label },
  };
  return changing(table, [
    { action: 'add-snapshot', snapshot },
    { action: 'set-snapshot-ref', 'ref-name': 'main', type: 'branch', 'snapshot-id': id },
  ]);
}

/** The labels of the table's history, oldest first, as the catalog has it now. */
export async function labels(catalog: Catalog, { id }: LoadedTable): Promise<(string | undefined)[]> {
  const { metadata } = (await catalog.load(id))!;
  return ancestry(metadata)
    .map((snapshot) => snapshot.summary.label)
    .reverse();
}

export async function metadataFiles({ store, metadata }: LoadedTable): Promise<string[]> {
  const urls: string[] = [];
  for await (const { url } of store.list(`${metadata.location}/metadata`)) urls.push(url);
  return urls.filter((url) => url.endsWith('.metadata.json'));
}

export function failureOf(work: Promise<unknown>): Promise<TidebergError> {
  return work.then(
    () => Promise.reject(new Error('It was expected to fail')),
    (error: TidebergError) => error,
  );
}

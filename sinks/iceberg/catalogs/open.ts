import type { Chores } from '../../../src/chores.js';
import { TidebergError } from '../../../src/errors.js';
import type { FormatContext } from '../../../src/lake/model/table-format.js';
import { openStore } from '../../../src/storage/open.js';
import { BuiltInCatalog } from './built-in-catalog.js';
import type { Catalog } from './catalog.js';
import { type CatalogConfig, propertiesOf, warehouseLocation } from './config.js';
import { PointerCatalog, type Pointers } from './pointer-catalog.js';
import { PostgresPointers } from './postgres.js';
import { rememberSecretsIn } from './secret-properties.js';

/** A catalog's client library is loaded only when a config names that catalog. A running pipeline has `chores`. */
export async function openCatalog(
  config: CatalogConfig,
  context: FormatContext & { chores?: Chores },
): Promise<Catalog> {
  const properties = propertiesOf(config);
  rememberSecretsIn(properties);
  if (config.catalog_type === 'rest') {
    const { RestCatalog } = await import('./rest/rest-catalog.js');
    return RestCatalog.connect(config, context);
  }
  const warehouse = warehouseLocation(config);
  const pointers = await openPointers(config, context);
  const store = openStore(config, { properties: () => properties, signal: context.signal });
  if (pointers instanceof PostgresPointers)
    return new BuiltInCatalog(pointers, store, warehouse, context.log, context.chores, context.signal);
  return new PointerCatalog(pointers, store, warehouse, context.log, context.chores);
}

async function openPointers(config: CatalogConfig, context: FormatContext): Promise<Pointers> {
  if (config.catalog_type === 'glue') return new (await import('./glue.js')).GluePointers(config, context);
  if (config.catalog_type === 'hive') {
    return new (await import('./hive/hive-pointers.js')).HivePointers(config, context);
  }
  if (config.catalog_uri) {
    throw new TidebergError('config', 'catalog_uri is set, but the built-in postgres catalog takes none.', {
      remedy: 'Set catalog_type to rest, glue or hive, or remove catalog_uri.',
    });
  }
  if (!config.warehouse) {
    throw new TidebergError('config', 'The built-in catalog needs a warehouse.', {
      remedy: 'Set warehouse to a folder or to a URL such as s3://bucket/lake.',
    });
  }
  return new PostgresPointers(context);
}

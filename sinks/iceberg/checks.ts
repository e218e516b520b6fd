import type { SourceTable } from '../../src/batch/batch.js';
import type { PgType, Shape } from '../../src/batch/shape.js';
import { attempt, failed, failedWith, type Finding, passed, warning } from '../../src/doctor/finding.js';
import type { CheckContext } from '../../src/doctor/sink-checks.js';
import { checkStore } from '../../src/doctor/store-check.js';
import { isLocation, normalizeWarehouse } from '../../src/storage/location.js';
import { openStore } from '../../src/storage/open.js';
import { type Catalog, displayName, type LoadedTable, tableKey } from './catalogs/catalog.js';
import { type CatalogConfig, propertiesOf } from './catalogs/config.js';
import { destinationOf } from './catalogs/destination.js';
import { openCatalog } from './catalogs/open.js';
import { sortTermOf } from './format/layout-terms.js';
import { dataFolder } from './format/metadata.js';
import { requireWritable } from './table/table-marks.js';
import { convert } from './values/conversion.js';
import { builtinName, digitsOf } from './values/postgres-types.js';
import { icebergTypeOf } from './values/type-table.js';

export function checkColumns(table: SourceTable, shape: Shape): Finding[] {
  return [...checkRescues(table, shape), ...checkUuidPartitions(table, shape)];
}

/** Engines misjudge a partition value that is a UUID, and nothing in our files can keep them from it. */
function checkUuidPartitions({ id, settings }: SourceTable, shape: Shape): Finding[] {
  const terms = (settings.partition_by ?? []).map((term) => term.trim().replace(/^identity\((.*)\)$/i, '$1'));
  return shape.columns
    .filter(({ name }) => terms.includes(name) || terms.includes(sortTermOf(name)))
    .filter((column) => icebergTypeOf(column, settings.column_types) === 'uuid')
    .map(({ name }) =>
      warning(
        'columns',
        `${id} is partitioned by the UUID ${name}. Filters on it miss rows: all in PyIceberg, and ranges in Spark.`,
        `In partition_by, write bucket(64, ${name}) instead.`,
      ),
    );
}

/** Names the columns whose Iceberg type cannot hold every value of their Postgres type. */
function checkRescues({ id, settings }: SourceTable, shape: Shape): Finding[] {
  const risks = shape.columns.flatMap((column) => {
    const target = icebergTypeOf(column, settings.column_types);
    if (!convert('text', column.type, target).inexact) return [];
    const chosen = JSON.stringify(target) !== JSON.stringify(icebergTypeOf(column));
    return {
      name: column.name,
      ...(chosen ? { values: 'what its chosen type cannot hold' } : riskOf(column.type)),
    };
  });
  if (risks.length === 0) return [];
  const described = risks.map(({ name, values }) => `${name} (${values})`).join(', ');
  const message = `${id}: should such values occur, their text goes into _rescued: ${described}.`;
  const likely = risks.filter((risk) => !('rare' in risk));
  if (likely.length === 0) return [passed('columns', message)];
  const columnTypes = Object.fromEntries(likely.map(({ name }) => [name, 'string']));
  // A table's own `column_types` replaces the pipeline's, so the advice repeats what is there.
  const all = { ...settings.column_types, ...columnTypes };
  const config = JSON.stringify({ tables: { [id]: { column_types: all } } });
  return [warning('columns', message, `If such values are common, add to the config: ${config}`)];
}

function riskOf(type: PgType): { values: string; rare?: true } {
  if (builtinName(type.element ?? type) === 'numeric' && !digitsOf(type.element ?? type)) {
    return { values: 'NaN, or over 29 digits before or 9 after the point' };
  }
  if (type.element) return { values: 'several dimensions', rare: true };
  return { values: builtinName(type) === 'numeric' ? 'NaN' : 'infinity', rare: true };
}

export async function checkDestination(
  config: CatalogConfig,
  tables: SourceTable[],
  context: CheckContext,
): Promise<Finding[]> {
  const type = config.catalog_type ?? 'postgres';
  let catalog: Catalog | undefined;
  let existing: LoadedTable | undefined;
  try {
    const findings = await attempt('catalog', async () => {
      catalog = await openCatalog(config, context);
      const clashes = findClashes(catalog, tables);
      if (type === 'postgres' && !context.installed) {
        return [passed('catalog', 'The built-in catalog comes with schema tide.'), ...clashes];
      }
      // A look-up of a table that is not there still proves the address and the credentials.
      if (tables.length === 0) await catalog.load(catalog.identify('default', 'tideberg_doctor'));
      for (const table of tables) {
        const loaded = await catalog.load(destinationOf(catalog, table));
        if (!loaded) continue;
        try {
          requireWritable(loaded.metadata, context.owner, table, displayName(loaded.id));
          existing ??= loaded;
        } catch (error) {
          clashes.push(failedWith('catalog', error));
        }
      }
      return [passed('catalog', `The ${type} catalog answers.`), ...clashes];
    });
    const store = existing
      ? await checkStore(existing.store, dataFolder(existing.metadata))
      : await checkWarehouse(config, context);
    return [...findings, store];
  } finally {
    catalog?.close();
  }
}

function findClashes(catalog: Catalog, tables: SourceTable[]): Finding[] {
  const taken = new Map<string, string>();
  return tables.flatMap((table) => {
    const id = destinationOf(catalog, table);
    const other = taken.get(tableKey(id));
    taken.set(tableKey(id), table.id);
    if (other === undefined) return [];
    const config = JSON.stringify({ tables: { [table.id]: { table: `${id.name}_2` } } });
    return failed(
      'catalog',
      `${other} and ${table.id} would both go to ${displayName(id)}.`,
      `Add to the config: ${config}`,
    );
  });
}

async function checkWarehouse(config: CatalogConfig, { signal }: CheckContext): Promise<Finding> {
  const { warehouse, catalog_type: type } = config;
  const later = 'Run doctor again once a table exists.';
  if (!warehouse || (type === 'rest' && !isLocation(warehouse))) {
    return warning(
      'store',
      'No write was tried, as the catalog names a place only for a table that exists.',
      later,
    );
  }
  const store = openStore(config, { properties: () => propertiesOf(config), signal });
  const finding = await checkStore(store, normalizeWarehouse(warehouse)).finally(() => store.close());
  if (type !== 'rest' || finding.status !== 'failed') return finding;
  const message = `${finding.message} That is no obstacle if the catalog hands out credentials for its tables.`;
  return warning('store', message, [finding.remedy, later].filter(Boolean).join('\n'));
}

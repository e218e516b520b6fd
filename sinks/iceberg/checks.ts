import type { SourceTable } from '../../src/batch/batch.js';
import type { Shape } from '../../src/batch/shape.js';
import { attempt, type Finding, passed, warning } from '../../src/doctor/finding.js';
import type { CheckContext } from '../../src/doctor/sink-checks.js';
import { checkStore } from '../../src/doctor/store-check.js';
import { checkExistingTables, checkNames, checkRescues } from '../../src/lake/checks.js';
import { sortTermOf } from '../../src/lake/layout/terms.js';
import type { LakeTable } from '../../src/lake/model/lake-table.js';
import type { TableFormat } from '../../src/lake/model/table-format.js';
import { columnTypeOf } from '../../src/lake/values/type-table.js';
import { isLocation, normalizeWarehouse } from '../../src/storage/location.js';
import { openStore } from '../../src/storage/open.js';
import { type CatalogConfig, propertiesOf } from './catalogs/config.js';
import { openIcebergFormat } from './table-format.js';
import { ICEBERG_RULES } from './table/rules.js';

export function checkColumns(table: SourceTable, shape: Shape): Finding[] {
  return [...checkRescues(ICEBERG_RULES, table, shape), ...checkUuidPartitions(table, shape)];
}

/** Some engines skip matching rows when a partition value is a UUID, and nothing in our files can prevent that. */
function checkUuidPartitions({ id, settings }: SourceTable, shape: Shape): Finding[] {
  const terms = (settings.partition_by ?? []).map((term) => term.trim().replace(/^identity\((.*)\)$/i, '$1'));
  return shape.columns
    .filter(({ name }) => terms.includes(name) || terms.includes(sortTermOf(name)))
    .filter((column) => columnTypeOf(column, settings.column_types) === 'uuid')
    .map(({ name }) =>
      warning(
        'columns',
        `${id} is partitioned by the UUID ${name}. Filters on it miss rows: all in PyIceberg, and ranges in Spark.`,
        `In partition_by, write bucket(64, ${name}) instead.`,
      ),
    );
}

export async function checkDestination(
  config: CatalogConfig,
  tables: SourceTable[],
  context: CheckContext,
): Promise<Finding[]> {
  const type = config.catalog_type ?? 'postgres';
  let format: TableFormat | undefined;
  let existing: LakeTable | undefined;
  try {
    const findings = await attempt('catalog', async () => {
      format = await openIcebergFormat(config, context);
      const clashes = checkNames(format, tables);
      if (type === 'postgres' && !context.installed) {
        return [passed('catalog', 'The built-in catalog comes with schema tide.'), ...clashes];
      }
      const { findings: refusals, writable } = await checkExistingTables(format, tables, context.owner);
      existing = writable;
      return [passed('catalog', `The ${type} catalog answers.`), ...clashes, ...refusals];
    });
    const store = existing
      ? await checkStore(existing.store, existing.dataFolder)
      : await checkWarehouse(config, context);
    return [...findings, store];
  } finally {
    format?.close();
  }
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

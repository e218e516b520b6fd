import { asTableFault } from '../../src/errors.js';
import type { FormatContext, TableFormat } from '../../src/lake/model/table-format.js';
import type { CleanUp } from '../../src/lake/model/maintenance-job.js';
import type { Catalog, LoadedTable } from './catalogs/catalog.js';
import type { CatalogConfig } from './catalogs/config.js';
import { openCatalog } from './catalogs/open.js';
import { expireSnapshots } from './clean-up/expiry.js';
import { mendOldSpecs } from './clean-up/old-specs.js';
import { removeOrphans } from './clean-up/orphans.js';
import { emptyTrash } from './clean-up/trash.js';
import { type IcebergCommit, IcebergTable, loadedOf } from './table/iceberg-table.js';
import { ICEBERG_RULES } from './table/rules.js';
import { newTableOf } from './table/wanted-table.js';

const CLEAN_UP: CleanUp = {
  expireSnapshots: (job, table) => expireSnapshots(job, loadedOf(table)),
  async tidyMetadata(job, table) {
    const committed = await mendOldSpecs(job, loadedOf(table));
    return committed ? 'Removed dropped columns from old partition specs' : undefined;
  },
  deleteExpiredFiles: (job, table) => emptyTrash(job, loadedOf(table)),
  removeOrphans: (job, table) => removeOrphans(job, loadedOf(table)),
};

/** The Iceberg tables of one catalog. */
export function icebergFormat(catalog: Catalog): TableFormat {
  const wrap = (loaded: LoadedTable) => new IcebergTable(loaded);
  const wrapIfFound = (loaded: LoadedTable | undefined) => loaded && wrap(loaded);
  return {
    rules: ICEBERG_RULES,
    cleanUp: CLEAN_UP,
    identify: (namespace, name) => catalog.identify(namespace, name),
    list: () => catalog.list(),
    load: async (id) => wrapIfFound(await catalog.load(id)),
    create: async (id, wantedTable, properties) =>
      wrap(
        await catalog.create(
          id,
          asTableFault(() => newTableOf(wantedTable, properties)),
        ),
      ),
    commit: async (commit: IcebergCommit) => wrap(await catalog.commit(commit)),
    commitAll:
      catalog.commitAll &&
      (async (commits: IcebergCommit[]) => (await catalog.commitAll!(commits)).map(wrap)),
    findLater: catalog.findLater && (async (id) => wrapIfFound(await catalog.findLater!(id))),
    rejoin: catalog.rejoin?.bind(catalog),
    close: () => catalog.close(),
  };
}

export async function openIcebergFormat(config: CatalogConfig, context: FormatContext): Promise<TableFormat> {
  return icebergFormat(await openCatalog(config, context));
}

import type { SourceTable } from '../../../src/batch/batch.js';
import { TidebergError } from '../../../src/errors.js';
import { displayName, type Catalog } from '../catalogs/catalog.js';
import { destinationOf } from '../catalogs/destination.js';
import { damageOf, isClaimed, requireWritable } from '../table/table-marks.js';
import type { MaintainedTable } from './maintained-table.js';

/**
 * A pipeline's table as a process sees it that does not run the pipeline, and so can only race its commits.
 * Undefined if the pipeline has not written the table yet.
 */
export async function unlockedTable(
  catalog: Catalog,
  source: SourceTable,
  owner: string,
): Promise<MaintainedTable | undefined> {
  const id = destinationOf(catalog, source);
  const name = displayName(id);
  if (await catalog.findLater?.(id)) {
    throw new TidebergError('table', `The warehouse holds a later state of ${name} than the catalog.`, {
      remedy: 'This database was restored or cloned. Run the relay first: it tells what is to be done.',
    });
  }
  const first = await catalog.load(id);
  if (!first || !isClaimed(first.metadata)) return undefined;
  let seen = first;
  return {
    name,
    settings: () => source.settings,
    async load() {
      const table = await catalog.load(id);
      if (table?.metadata['table-uuid'] !== first.metadata['table-uuid']) {
        throw new TidebergError('table', `The Iceberg table ${name} was dropped or replaced.`);
      }
      requireWritable(table.metadata, owner, source, name);
      // Expiry would erase what tells the relay that the table needs a fresh copy.
      const damage = damageOf(table.metadata, source);
      if (damage)
        throw new TidebergError('table', `${damage}.`, { remedy: 'Run the relay first, to mend it.' });
      return (seen = table);
    },
    exclusive: (work) => work(),
    async commit(changes) {
      seen = await catalog.commit({ table: seen, ...changes });
    },
  };
}

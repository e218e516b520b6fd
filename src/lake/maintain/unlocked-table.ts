import type { SourceTable } from '../../batch/batch.js';
import { TidebergError } from '../../errors.js';
import { destinationOf } from '../model/destination.js';
import { isClaimed, requireWritable } from '../model/properties.js';
import type { TableFormat } from '../model/table-format.js';
import { displayName } from '../model/table-id.js';
import type { MaintainedTable } from '../model/maintenance-job.js';

/**
 * A pipeline's table, for a process that does not run the pipeline. It has no lock, so its commits race the relay's.
 * Undefined if the pipeline has not written the table yet.
 */
export async function unlockedTable(
  format: TableFormat,
  source: SourceTable,
  owner: string,
): Promise<MaintainedTable | undefined> {
  const id = destinationOf(format, source);
  const name = displayName(id);
  if (await format.findLater?.(id)) {
    throw new TidebergError('table', `The warehouse holds a later state of ${name} than the catalog.`, {
      remedy: 'This database was restored or cloned. Run the relay first: it tells what is to be done.',
    });
  }
  const first = await format.load(id);
  if (!first || !isClaimed(first)) return undefined;
  return {
    name,
    cleanUp: format.cleanUp,
    settings: () => source.settings,
    async load() {
      const table = await format.load(id);
      if (table?.uuid !== first.uuid) {
        throw new TidebergError('table', `The ${format.rules.name} table ${name} was dropped or replaced.`);
      }
      requireWritable(table, owner, source);
      // Expiry would erase what tells the relay that the table needs a fresh copy.
      const damage = table.findDamage(source.settings.mode);
      if (damage)
        throw new TidebergError('table', `${damage}.`, { remedy: 'Run the relay first, to mend it.' });
      return table;
    },
    exclusive: (work) => work(),
    async commit(commit) {
      await format.commit(commit);
    },
  };
}

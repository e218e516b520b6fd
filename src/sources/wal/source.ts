import { mkdir, rm } from 'node:fs/promises';
import type { Source, SourceContext } from '../source.js';
import { SavedCopies } from './copy/saved-copies.js';
import { findTransactions } from './decode/find-transactions.js';
import { Router } from './decode/router.js';
import { PipelineLoop } from './pipeline-loop.js';
import { CatalogPoller } from './schema/catalog-poller.js';
import { ensurePublications } from './schema/publication.js';
import { readServer, requireLogicalDecoding, type SourceServer } from './server.js';
import { publicationsOf, type WalSettings } from './settings.js';
import { OffsetRow } from './tables/offset-row.js';
import { TableSet } from './tables/table-set.js';
import { TransportControl } from './transport/control.js';
import { SlotReader } from './transport/slot-reader.js';
import { isParked, Slot } from './transport/slot.js';

/**
 * Keeps a pipeline's tables in step with Postgres through logical replication. This sets the parts up, and
 * pipeline-loop.ts runs them. docs/architecture.md follows a change through the folders.
 */
export const runWalSource: Source<WalSettings> = async (settings, context) => {
  const { database } = context;
  const server = await readServer(database);
  requireLogicalDecoding(server);
  const slot = new Slot(settings.slot, database, server);
  const savedCopies = new SavedCopies(context);
  // The counts are kept outside the loop, so that restarting the stream does not reset a table's backoff.
  const failures = new Map<string, number>();

  while (!context.drain.aborted) {
    const offsetRow = await OffsetRow.load(context);
    const poller = new CatalogPoller(database, settings, server);
    const tables = new TableSet(context, offsetRow, poller, savedCopies, failures);
    // The lake is opened before the slot is made, so that a pipeline whose sink cannot be reached holds no WAL.
    await tables.discover();
    if (tables.all.length === 0)
      context.log.warn({ tables: settings.tables }, 'No table matches the pipeline yet');
    try {
      await ensureUnbrokenSlot(slot, offsetRow, settings, server, context);
    } catch (error) {
      if (context.drain.aborted && !context.signal.aborted) return;
      throw error;
    }

    await tables.lookUpLastTransactions((fingerprints) =>
      findTransactions(fingerprints, { slot: slot.name, publications: publicationsOf(settings) }, context),
    );

    const router = new Router(offsetRow.position, tables.consumers, settings.maxRowBytes, server.encoding);
    const control = new TransportControl(router, offsetRow.position);
    const slotReader = new SlotReader(control, slot, settings, server, context);
    const parts = { context, settings, offsetRow, savedCopies, poller, tables, router, control, slotReader };
    if ((await new PipelineLoop(parts).run()) === 'finished') return;
    await rm(context.spoolDir, { recursive: true, force: true });
    await mkdir(context.spoolDir, { recursive: true });
  }
};

/**
 * Makes sure that the slot holds every change after the stored position. If it does not, a new slot is made,
 * which starts a generation in which no table is in step.
 */
async function ensureUnbrokenSlot(
  slot: Slot,
  offsetRow: OffsetRow,
  settings: WalSettings,
  server: SourceServer,
  context: SourceContext,
): Promise<void> {
  // The publications come before the slot, because decoding fails on changes that are older than they are.
  const publications = await ensurePublications(context.database, settings, server);
  const state = await slot.claim(() => context.fence(), context.signal);
  // If another relay has taken over since the offset was read, its progress would look like a gap.
  await context.fence();
  const { parked, upgraded, discontinuity } = offsetRow.sinceStored;
  if (upgraded && !state.lost) return offsetRow.carryOverUpgrade(state.confirmed, publications);
  if (parked && !upgraded && isParked(state) && publications === offsetRow.publications)
    return offsetRow.save(state.confirmed);
  const cause =
    discontinuity ??
    (upgraded
      ? 'Postgres was upgraded without the replication slot'
      : slot.findGap(state, offsetRow.position)) ??
    (publications === offsetRow.publications ? undefined : 'the publication was dropped or replaced');
  if (!cause) return;
  if (offsetRow.tables.length > 0)
    context.log.warn({ cause }, 'Changes were missed; starting a new replication slot');
  const position = await slot.recreate(AbortSignal.any([context.signal, context.drain]));
  await offsetRow.beginGeneration(position, publications, cause);
}

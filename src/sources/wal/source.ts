import { mkdir, rm } from 'node:fs/promises';
import type { Source, SourceContext } from '../source.js';
import { CopyLedger } from './copy/saved-copies.js';
import { Progress } from './tables/offset-row.js';
import { ensurePublications } from './schema/publication.js';
import { Replication } from './pipeline-loop.js';
import { readServer, requireLogicalDecoding, type Server } from './server.js';
import type { WalSettings } from './settings.js';
import { publicationsOf } from './schema/plan.js';
import { isParked, Slot } from './transport/slot.js';
import { Feed } from './transport/slot-reader.js';
import { findTransactions } from './decode/find-transactions.js';
import { Link } from './transport/control.js';
import { Router } from './decode/router.js';
import { Survey } from './schema/catalog-poller.js';
import { TableSet } from './tables/table-set.js';

/** Keeps a pipeline's tables in step with Postgres through logical replication. */
export const runWalSource: Source<WalSettings> = async (settings, context) => {
  const { database } = context;
  const server = await readServer(database);
  requireLogicalDecoding(server);
  const slot = new Slot(settings.slot, database, server);
  const ledger = new CopyLedger(context);
  const failures = new Map<string, number>();

  while (!context.drain.aborted) {
    const progress = await Progress.load(context);
    const survey = new Survey(database, settings, server);
    const tables = new TableSet(context, progress, survey, ledger, failures);
    // Before the slot, so that a pipeline whose sink cannot be reached holds no WAL.
    await tables.discover();
    if (tables.all.length === 0)
      context.log.warn({ tables: settings.tables }, 'No table matches the pipeline yet');
    try {
      await ensureUnbrokenSlot(slot, progress, settings, server, context);
    } catch (error) {
      if (context.drain.aborted && !context.signal.aborted) return;
      throw error;
    }

    await tables.lookUpLastTransactions((marks) =>
      findTransactions(marks, { slot: slot.name, publications: publicationsOf(settings) }, context),
    );

    const link = new Link(new Router(progress.position, tables.subscribers), progress.position);
    const feed = new Feed(link, slot, settings, server, context);
    const { maxRowBytes } = settings;
    const parts = { context, settings, progress, ledger, failures, maxRowBytes, survey, tables, link, feed };
    if (!(await new Replication(parts).run())) return;
    await rm(context.spoolDir, { recursive: true, force: true });
    await mkdir(context.spoolDir, { recursive: true });
  }
};

/** Starts a new generation, in which no table is in step, unless the slot still has all that we lack. */
async function ensureUnbrokenSlot(
  slot: Slot,
  progress: Progress,
  settings: WalSettings,
  server: Server,
  context: SourceContext,
): Promise<void> {
  // Decoding fails on changes from before its publication existed, so that comes first.
  const publications = await ensurePublications(context.database, settings, server);
  const state = await slot.claim(() => context.fence(), context.signal);
  const { parked, upgraded, discontinuity } = progress.since;
  if (upgraded && !state.lost) return progress.carryOverUpgrade(state.confirmed, publications);
  if (parked && !upgraded && isParked(state) && publications === progress.publications)
    return progress.save(state.confirmed);
  const cause =
    discontinuity ??
    (upgraded
      ? 'Postgres was upgraded without the replication slot'
      : slot.findGap(state, progress.position)) ??
    (publications === progress.publications ? undefined : 'the publication was dropped or replaced');
  if (!cause) return;
  if (progress.tables.length > 0)
    context.log.warn({ cause }, 'Changes were missed; starting a new replication slot');
  await context.fence();
  const position = await slot.recreate(AbortSignal.any([context.signal, context.drain]));
  await progress.beginGeneration(position, publications, cause);
}

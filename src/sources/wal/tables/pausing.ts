// Takes tables through their pauses. A table that is in step first delivers its changes from before the pause,
// under the definition that it had then. That holds even if it was resumed in the same transaction. A resume is then
// answered like a request for a resync: its id goes into the table's `resyncs`, and from there into the checkpoint.

import type { SourceContext } from '../../source.js';
import type { PlannedTable } from '../schema/catalog-poller.js';
import type { Pause } from '../schema/pauses.js';
import type { TrackedTable } from './tracked-table.js';

/** Whether no copy of the table is coming or under way. */
export const isSettled = ({ state }: TrackedTable): boolean =>
  !['new', 'waiting', 'copying'].includes(state.name);

/** The pause that keeps the table from being published and copied, if there is one. */
export function holdingPause(table: TrackedTable, pauses: Pause[]): Pause | undefined {
  return pauses.find(({ resumed }) => !resumed) ?? pauses.find(({ id }) => !table.resyncs.includes(id));
}

/** Whether the table has been resumed, and has yet to begin the copy that answers this. */
export function awaitsResume(table: TrackedTable, pauses: Pause[]): boolean {
  return holdingPause(table, pauses)?.resumed === true && !table.waitsInSlot;
}

/** Hides the plan of a paused table, so that it is not published and its DDL is not followed. */
export function unlessPaused(table: TrackedTable, planned: PlannedTable): PlannedTable {
  return holdingPause(table, planned.pauses) ? { ...planned, plan: undefined, kept: [] } : planned;
}

/** Deletes the resumed pauses whose tables are in the lake again, have stopped, or are paused anew. */
export async function completeResumes(
  context: Pick<SourceContext, 'database' | 'fence'>,
  all: Pause[],
  tables: { table: TrackedTable; pauses: Pause[] }[],
): Promise<void> {
  const isAnswered = (pause: Pause) =>
    tables.every(
      ({ table, pauses }) =>
        !pauses.includes(pause) ||
        pauses.some(({ resumed }) => !resumed) ||
        (table.resyncs.includes(pause.id) && isSettled(table)),
    );
  const ids = all.filter((pause) => pause.due && isAnswered(pause)).map(({ id }) => id);
  if (ids.length === 0) return;
  await context.database.transaction(async (transaction) => {
    await context.fence(transaction);
    await transaction.query('DELETE FROM tide.relay_pauses WHERE id = ANY ($1::uuid[])', [ids]);
  });
}

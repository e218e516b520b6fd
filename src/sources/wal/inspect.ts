import type { SourceTable } from '../../batch/batch.js';
import type { Shape } from '../../batch/shape.js';
import { TidebergError } from '../../errors.js';
import type { Database, Queryable } from '../../postgres/database.js';
import { shapeOf } from './schema/definition.js';
import { describe } from './schema/describe.js';
import { mayReadPauses, pausesOf, resumeStatement } from './schema/pauses.js';
import { describeRequest, missingTable, Planner, UNREAD_ROW_FILTER } from './schema/plan.js';
import { RowFilters } from './schema/row-filters.js';
import { type KnownTable, selectTables } from './schema/selection.js';
import { readServer } from './server.js';
import type { WalSettings } from './settings.js';

export interface InspectedTable {
  table: SourceTable;
  exists: boolean;
  /** Why the table cannot be replicated. If this is absent, `shape` and `from` are present. */
  problem?: TidebergError;
  /** Whether the only `problem` is that a person has paused it. */
  paused?: boolean;
  warnings: string[];
  shape?: Shape;
  /** The table as it is written after FROM. */
  from?: string;
  rowFilter?: string;
}

const locked = (id: string) =>
  new TidebergError('unavailable', `${id} is locked, so its row filter cannot be read now.`, {
    remedy: 'Try again when the statement that holds the lock has ended.',
  });

/** Tells how a pipeline would replicate its tables now, without changing anything. The commands use this. */
export async function inspectTables(
  database: Pick<Database, 'query' | 'transaction'>,
  settings: WalSettings,
): Promise<InspectedTable[]> {
  const server = await readServer(database);
  const request = { ...describeRequest(settings, server, []), withoutLsn: true };
  if (!(await mayReadPauses(database))) request.pausesOf = undefined;
  const { description } = await describe(database, request);
  const selection = selectTables(
    settings,
    server.searchPath,
    description,
    [],
    await rememberedTables(database, settings),
  );
  const rowFilters = new RowFilters();
  await rowFilters.read(database, description);
  const planner = new Planner(settings, server, description, selection, rowFilters);
  return selection.map((selected) => {
    const { table, description: described } = selected;
    const exists = described !== undefined;
    const pause = pausesOf({ table, description: described }, description.pauses).find(
      ({ resumed }) => !resumed,
    );
    if (pause) {
      const problem = new TidebergError('table', `${table.id} is paused.`, {
        remedy: resumeStatement(pause),
      });
      return { table, exists, problem, paused: true, warnings: [] };
    }
    const plan = described ? planner.plan(selected) : missingTable(table.id);
    if (plan instanceof TidebergError) return { table, exists, problem: plan, warnings: [] };
    const { warnings, from, rowFilter } = plan;
    if (rowFilter === UNREAD_ROW_FILTER) return { table, exists, problem: locked(table.id), warnings };
    return { table, exists, warnings, shape: shapeOf(plan.definition), from, rowFilter };
  });
}

/** The tables in the pipeline's offset row. The commands also run where schema `tide` is absent or closed to them. */
async function rememberedTables(database: Queryable, { publication }: WalSettings): Promise<KnownTable[]> {
  if (!(await mayReadPauses(database))) return [];
  const { rows } = await database.query<{ tables: KnownTable[] | null }>(
    `SELECT o.state -> 'tables' AS tables
     FROM tide.tide_consumer_offsets o JOIN tide.relay_outbox_config c ON c.name = o.group_name
     WHERE tide.publication_name(c.id) = $1`,
    [publication],
  );
  return rows[0]?.tables ?? [];
}

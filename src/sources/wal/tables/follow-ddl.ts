import { formatLsn, type Lsn } from '../lsn.js';
import {
  allowingOlderRows,
  attachedPartitions,
  disturbsCopy,
  findGap,
  findSilentChange,
  sameRelation,
} from '../schema/evolution.js';
import type { Layout } from '../schema/definition.js';
import { queryUnlessLocked, type Transactor } from '../schema/unless-locked.js';
import type { TrackedTable } from './tracked-table.js';

/** Brings a streaming or copying table to the layout that was observed at a position, or has it copied. */
export async function followDdl(
  table: TrackedTable,
  observed: Layout,
  at: Lsn,
  database: Transactor,
): Promise<void> {
  const { phase } = table;
  const before = table.layout!;
  const gap = findGap(before, observed);
  if (gap) return table.fallOutOfStep(gap);

  const broughtRows = await anyHoldsRows(database, attachedPartitions(before, observed));
  if (table.phase !== phase) return;
  const supportsDefaults = phase.name === 'streaming' && table.lake!.supportsDefaults;
  const reason = broughtRows
    ? 'a partition was attached'
    : findSilentChange(before, observed, supportsDefaults);
  if (phase.name === 'copying' && (reason || disturbsCopy(before, observed))) {
    return table.copy(reason ?? 'it was altered during its copy');
  }
  if (reason && !table.isLog) return table.copy(reason);
  if (broughtRows) {
    table.notes = [
      `The rows that came with an attached partition are not in the lake. To add them: ${table.resyncStatement}`,
    ];
  }

  if (!sameRelation(before, observed))
    table.earlier = [...table.earlier, { layout: before, until: formatLsn(at) }];
  table.layout = allowingOlderRows(before, observed);
}

/** A partition that is locked may hold some. */
async function anyHoldsRows(database: Transactor, oids: number[]): Promise<boolean> {
  if (oids.length === 0) return false;
  const rows = await queryUnlessLocked<{ any: boolean }>(
    database,
    'SELECT bool_or(pg_relation_size(oid) IS DISTINCT FROM 0) AS any FROM unnest($1::oid[]) oid',
    [oids],
  );
  return rows?.[0]!.any ?? true;
}

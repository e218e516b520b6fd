import { formatLsn, type Lsn } from '../lsn.js';
import type { TableDefinition } from '../schema/definition.js';
import {
  allowingOlderRows,
  attachedPartitions,
  disturbsCopy,
  findGap,
  findSilentChange,
  sameRelation,
} from '../schema/evolution.js';
import { queryUnlessLocked, type Transactor } from '../schema/unless-locked.js';
import type { TrackedTable } from './tracked-table.js';

/**
 * Applies to a streaming or copying table the definition that a catalog poll found at position `at`. If the DDL
 * may have changed rows, a mirror is copied again instead.
 */
export async function followDdl(
  table: TrackedTable,
  observed: TableDefinition,
  at: Lsn,
  database: Transactor,
): Promise<void> {
  const { state } = table;
  const before = table.definition!;
  const gap = findGap(before, observed);
  if (gap) return table.fallOutOfStep(gap);

  const broughtRows = await anyHoldsRows(database, attachedPartitions(before, observed));
  if (table.state !== state) return;
  const supportsDefaults = state.name === 'streaming' && table.lake!.supportsDefaults;
  const reason = broughtRows
    ? 'a partition was attached'
    : findSilentChange(before, observed, supportsDefaults);
  if (state.name === 'copying' && (reason || disturbsCopy(before, observed))) {
    return table.waitForCopy(reason ?? 'it was altered during its copy');
  }
  if (reason && !table.isLogTable) return table.waitForCopy(reason);
  if (broughtRows) {
    table.setWarnings([
      `The rows that came with an attached partition are not in the lake. To add them: ${table.resyncStatement}`,
    ]);
  }

  const replaced = sameRelation(before, observed) ? [] : [{ layout: before, until: formatLsn(at) }];
  table.redefine(allowingOlderRows(before, observed), [...table.earlierDefinitions, ...replaced]);
}

/** A locked partition cannot be measured, so it is assumed to hold rows. */
async function anyHoldsRows(database: Transactor, oids: number[]): Promise<boolean> {
  if (oids.length === 0) return false;
  const rows = await queryUnlessLocked<{ any: boolean }>(
    database,
    'SELECT bool_or(pg_relation_size(oid) IS DISTINCT FROM 0) AS any FROM unnest($1::oid[]) oid',
    [oids],
  );
  return rows?.[0]!.any ?? true;
}

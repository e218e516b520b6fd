import type { DuckDBConnection } from '@duckdb/node-api';
import { literal } from '../../batch/duckdb-sql.js';
import { TidebergError } from '../../errors.js';
import type { LakeTable, TableSnapshot } from '../model/lake-table.js';
import { displayName } from '../model/table-id.js';

/** Appended to a table's name, for its history instead of its rows. */
export const SNAPSHOTS_SUFFIX = '$snapshots';

const iso = (ms: number) => new Date(ms).toISOString();

/** Each table's snapshot for `asOf`, which is a time or the id of a snapshot of one of them. */
export async function snapshotsAsOf(
  duck: DuckDBConnection,
  tables: LakeTable[],
  asOf: string,
  warn: (message: string) => void,
): Promise<TableSnapshot[]> {
  if (!/^-?\d+$/.test(asOf)) {
    const time = await parseTime(duck, asOf);
    return tables.map((table) => snapshotAt(table, time, warn));
  }
  const id = BigInt(asOf);
  const named = tables.map((table) => snapshotWithId(table, id)).find(Boolean);
  if (!named) {
    const names = tables.map((table) => displayName(table.id));
    throw new TidebergError(
      'not-found',
      `No table in the query has the snapshot ${asOf}, or it has expired.`,
      {
        remedy: `List them with: SELECT * FROM ${names[0] ?? 'namespace.table'}${SNAPSHOTS_SUFFIX}`,
      },
    );
  }
  // The snapshots of tables that were committed together share a source position, but not a millisecond.
  const { position } = named;
  const atSamePosition = (table: LakeTable) =>
    table.history().snapshots.find((snapshot) => position !== undefined && snapshot.position === position);
  return tables.map(
    (table) =>
      snapshotWithId(table, id) ?? atSamePosition(table) ?? snapshotAt(table, named.committedAtMs, warn),
  );
}

/** A subquery of a table's retained snapshots. */
export function listSnapshots(table: LakeTable): string {
  const rows = table.history().snapshots.map((snapshot) => ({
    committed_at: iso(snapshot.committedAtMs),
    snapshot_id: String(snapshot.id),
    operation: snapshot.operation,
    summary: snapshot.summary,
  }));
  const columns = {
    committed_at: 'TIMESTAMPTZ',
    snapshot_id: 'BIGINT',
    operation: 'VARCHAR',
    summary: 'JSON',
  };
  const [content, structure] = [rows, [columns]].map((value) => literal(JSON.stringify(value)));
  return `(SELECT unnest(from_json(${content}, ${structure}), max_depth := 2))`;
}

function snapshotWithId(table: LakeTable, id: bigint | undefined): TableSnapshot | undefined {
  return table.history().snapshots.findLast((snapshot) => snapshot.id === id);
}

function snapshotAt(table: LakeTable, time: number, warn: (message: string) => void): TableSnapshot {
  const { timeline, snapshots } = table.history();
  const snapshot = snapshotWithId(table, timeline.findLast(({ sinceMs }) => sinceMs <= time)?.snapshotId);
  if (snapshot) return snapshot;
  // The timeline ends at the first gap. A snapshot with a position is a pipeline's, and was current once committed.
  const delivered = snapshots
    .filter(({ position }) => position !== undefined)
    .sort((a, b) => a.committedAtMs - b.committedAtMs);
  const thinned = delivered.findLast(({ committedAtMs }) => committedAtMs <= time);
  const name = displayName(table.id);
  if (thinned) {
    warn(
      `The history of ${name} is thinned at ${iso(time)}, so it is read as of ${iso(thinned.committedAtMs)}.`,
    );
    return thinned;
  }
  const begins = Math.min(timeline[0]?.sinceMs ?? Infinity, delivered[0]?.committedAtMs ?? Infinity);
  throw new TidebergError('not-found', `${name} has no snapshot as old as ${iso(time)}.`, {
    remedy: begins < Infinity ? `Its history begins at ${iso(begins)}.` : 'It has no commit yet.',
  });
}

async function parseTime(duck: DuckDBConnection, text: string): Promise<number> {
  const withSeconds = text.replace(/([ T]\d\d:\d\d)(?=[Z+-])/, '$1:00');
  const parsed = await duck.runAndReadAll('SELECT epoch_us(TRY_CAST($1::VARCHAR AS TIMESTAMPTZ)) // 1000', [
    withSeconds,
  ]);
  const time = parsed.value(0, 0);
  if (typeof time === 'bigint') return Number(time);
  throw new TidebergError('config', `--as-of: "${text}" is neither a time nor a snapshot id.`, {
    remedy: 'Give a time such as 2030-01-31T12:00:00Z. Without a zone it is in UTC.',
  });
}

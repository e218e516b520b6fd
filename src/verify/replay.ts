// A log is compared with Postgres by the rows that it ends in. It is replayed from its last copy, in steps:
// a read or an insert puts a row, a delete removes one, and an update does both. The steps hold keys and
// the places of rows, so the replay takes far less room than the log, and DuckDB spills what does not fit.
import type { DuckDBConnection } from '@duckdb/node-api';
import type { Shape } from '../batch/shape.js';
import { formatCount } from '../observe/units.js';
import { type CarriedValues, carryValues } from './carried-values.js';
import { findLost, takeOutDoubled } from './event-faults.js';
import type { Incomparable, ComparedLog, ComparedTable, LoggedColumn } from './lake-reader.js';
import type { Difference } from './report.js';
import { digestOf, joined } from './row-forms.js';

export interface Replay {
  /** The rows that the log ends in. */
  state: ComparedTable;
  /** How many events were replayed. */
  events: number;
  doubled: number;
  lost: number;
  /** The first few of those. */
  differences: Difference[];
}

interface ReplayOptions {
  shape: Shape;
  /** False for a log of inserts alone. */
  complete: boolean;
  /** The DuckDB table in which to keep the places of the rows that the log ends in. */
  into: string;
  /** How many faulty events to name. */
  limit: number;
}

/** What a first reading tells of the events since the last copy. The lists go by the log's columns. */
interface Outline {
  events: bigint;
  unknown: (boolean | null)[];
  unchanged: (boolean | null)[];
  lacks_key: boolean | null;
}

const KNOWN_OP = "op IN ('read', 'insert', 'update', 'delete', 'truncate') AND seq IS NOT NULL";
const HAS_ROW = "op IN ('read', 'insert', 'update')";

export async function replay(
  duck: DuckDBConnection,
  log: ComparedLog,
  { shape, complete, into, limit }: ReplayOptions,
): Promise<Replay | Incomparable> {
  const one = async <Row>(sql: string) => (await duck.runAndReadAll(sql)).getRowObjectsJS()[0] as Row;
  const skipped = (reason: string) => ({ destination: log.destination, status: 'skipped' as const, reason });
  const { event } = log;
  const all = `(SELECT *, ${event.op} AS op, ${event.commitLsn} AS commit_lsn,
    (commit_lsn::HUGEINT << 64) + ${event.ordinal} AS seq FROM ${await log.scan(duck)})`;

  const whole = await one<{ events: bigint; alien: bigint; copy_lsn: bigint; last_lsn: bigint | null }>(
    `SELECT count(*) FILTER (${KNOWN_OP}) AS events, count(*) - count(*) FILTER (${KNOWN_OP}) AS alien,
       coalesce(max(commit_lsn) FILTER (op = 'read'), 0) AS copy_lsn, max(commit_lsn) AS last_lsn FROM ${all}`,
  );
  if (log.position !== undefined && (whole.last_lsn ?? 0n) > log.position) {
    return skipped(
      'It holds events beyond its own position, as after a restore of the database, so their order is not known.',
    );
  }
  const sinceCopy = `(FROM ${all} WHERE ${KNOWN_OP} AND commit_lsn >= ${whole.copy_lsn})`;

  const key = shape.key.flatMap((id) => log.columns.filter((column) => column.id === id));
  const keyed = key.length > 0;
  const anyRow = (conditions: string[]) =>
    `[${conditions.map((condition) => `bool_or(${HAS_ROW} AND ${condition})`).join(', ')}]`;
  const outline = await one<Outline>(`SELECT count(*) AS events,
    ${anyRow(log.columns.map(({ unknown }) => unknown ?? 'false'))} AS unknown,
    ${anyRow(log.columns.map(({ unchanged }) => unchanged))} AS unchanged,
    bool_or(${lacksKey(log, key, shape)}) AS lacks_key FROM ${sinceCopy}`);
  if (outline.lacks_key) {
    return skipped(
      "Some events since its last copy lack the table's present key, so they cannot be replayed.",
    );
  }

  const partial = log.columns.filter(
    (column, index) => !key.includes(column) && (outline.unknown[index] || outline.unchanged[index]),
  );
  const firm = log.columns.filter((column) => !partial.includes(column));
  const identityOf = (side: 'stored' | 'before') =>
    keyed
      ? joined(key.map((column) => column[side]))
      : `${digestOf(firm.map((column) => column[side]))}::VARCHAR`;
  // Without a key, a value that some events lack cannot help to find a row.
  const carried = carryValues(keyed ? partial : []);
  await duck.run(`CREATE OR REPLACE TEMP TABLE events AS
    SELECT file, pos, op, commit_lsn, seq, ${event.sharesPosition} AS shares_position,
      ${identityOf('stored')} AS identity,
      if(op = 'update' AND (${event.hasBefore} OR ${!keyed}), ${identityOf('before')}, identity) AS old_identity
      ${carried.fromEvent}
    FROM ${sinceCopy}`);

  const keyNames = key.map(({ id }) => shape.columns.find((column) => column.id === id)!.name);
  const doubled = await takeOutDoubled(duck, { keyNames, complete, limit });
  await makeSteps(duck, carried);
  const lost = await findLost(duck, { keyNames, complete, limit });
  await keepLastRows(duck, into, keyed, carried);
  const { rows } = await one<{ rows: bigint }>(`SELECT count(*) AS rows FROM ${into}`);

  const leftOut = keyed ? [] : shape.columns.filter(({ id }) => partial.some((column) => column.id === id));
  const counted = (count: bigint, what: string) =>
    count > 0 ? [`${what}: ${formatCount(Number(count))}.`] : [];
  const state: ComparedTable = {
    destination: log.destination,
    longestRow: log.longestRow,
    files: log.files,
    rows: Number(rows),
    columns: [...firm.map((column) => ({ ...column, unknown: undefined })), ...carried.columns],
    scan: async (connection) => `(FROM ${await log.scan(connection)} JOIN ${into} USING (file, pos))`,
    unchecked: [
      ...(log.unchecked ?? []),
      ...leftOut.map(({ name }) => `The column ${name}, which some events lack.`),
      ...counted(whole.alien, 'Rows that have no operation or position'),
      ...counted(whole.events - outline.events, 'Events before the last copy'),
      ...counted(
        outline.events - rows,
        'The values in deletes and in replaced events, which Postgres no longer has',
      ),
    ],
  };
  return {
    state,
    events: Number(outline.events),
    doubled: doubled.count,
    lost: lost.count,
    differences: [...doubled.differences, ...lost.differences],
  };
}

/** SQL that is true for an event that was written under another key than the table has now. */
function lacksKey({ event }: ComparedLog, key: LoggedColumn[], shape: Shape): string {
  if (key.length === 0) {
    // An old row of NULLs alone may be left out, but only where there can be one.
    return `op = 'update' AND NOT (${event.hasBefore}) AND ${shape.columns.some(({ notNull }) => notNull)}`;
  }
  const anyNull = (side: 'stored' | 'before') =>
    key.map((column) => `(${column[side]}) IS NULL`).join(' OR ');
  return `op <> 'truncate' AND (${anyNull('stored')} OR op = 'update' AND ${event.hasBefore} AND (${anyNull('before')}))`;
}

/** A step's `era` is the position of the last truncation before it, or 0. */
async function makeSteps(duck: DuckDBConnection, { names }: CarriedValues): Promise<void> {
  const common = 'file, pos, op, commit_lsn, seq';
  await duck.run(`CREATE OR REPLACE TEMP TABLE truncations AS SELECT seq AS era FROM events WHERE op = 'truncate';
    CREATE OR REPLACE TEMP TABLE steps AS
    SELECT * REPLACE (coalesce(era, 0) AS era) FROM (
      SELECT ${[common, 'true AS put', 'identity', ...names].join(', ')} FROM events WHERE ${HAS_ROW}
      UNION ALL BY NAME
      SELECT ${common}, false AS put, old_identity AS identity FROM events WHERE op IN ('update', 'delete')
    ) ASOF LEFT JOIN truncations ON seq >= era;
    DROP TABLE events`);
}

async function keepLastRows(duck: DuckDBConnection, into: string, keyed: boolean, carried: CarriedValues) {
  await duck.run('DELETE FROM steps WHERE era < (SELECT max(era) FROM truncations)');
  const steps = await carried.resolve(duck);
  // Of equal rows the newest are kept, so that one that stays has been there since it was put.
  const lasts = keyed
    ? 'put AND row_number() OVER (PARTITION BY identity ORDER BY seq DESC, put DESC) = 1'
    : `put AND row_number() OVER (PARTITION BY identity ORDER BY put DESC, seq DESC)
         <= sum(if(put, 1, -1)) OVER (PARTITION BY identity)`;
  await duck.run(
    `CREATE OR REPLACE TABLE ${into} AS SELECT ${['file', 'pos', ...carried.names].join(', ')} FROM ${steps} QUALIFY ${lasts}`,
  );
}

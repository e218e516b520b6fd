/**
 * An update omits the TOASTed values that it left alone. Each is the value that the same row had last: in the old
 * row that came with the update, in an earlier line of the batch, or in the table. A row's life is followed back
 * through changes of its key, to the insert that began it or to the key under which the table holds it.
 */
import type { DataFile } from '../model/files.js';
import { needsCopy } from '../model/needs-copy.js';
import { partsHolding } from '../parquet/excerpt.js';
import type { Binding, TablePlan } from '../schema/table-plan.js';
import { duckType } from '../values/duckdb-types.js';
import { sizeSql } from '../values/value-sizes.js';
import { fieldColumn, type FileReading, type FileWork, queryRows, withPins } from '../work/file-work.js';
import { type Positions, withPositions } from '../work/positions.js';
import { seqAmong } from './membership.js';
import { type Identity, scanWithDigests } from './row-digest.js';
import type { RowLookup } from './row-lookup.js';
import { exactColumn, keptColumn, type TypedRows } from './typed-rows.js';

/** The `start` of a life that began before the batch. */
const STORED = -1;
/** A join holds its rows several times over, so it is given them in slices of this share of the budget. */
const SLICE_SHARE = 1 / 14;
/** In a batch that needs several slices, the number of the slice whose rows have all their values already. */
const COMPLETE = -1;
/** So many row groups of a remote file are fetched side by side. */
const GROUPS_AT_A_TIME = 4;

function valueColumns({ field }: Binding, exact: boolean): string[] {
  return exact ? [fieldColumn(field.id), exactColumn(field.id)] : [fieldColumn(field.id)];
}

function sizeOf(bindings: Binding[], exact: Binding[]): string {
  return sizeSql(
    bindings.map(({ field }) => field),
    exact.map(({ field }) => exactColumn(field.id)),
  );
}

/** Takes unchanged values from the `O` line of the same update, which has them if they are in the replica identity. */
export function fromOldRows(lines: TypedRows, kept: Binding[]): TypedRows {
  const columnsOf = (binding: Binding) => valueColumns(binding, lines.exact.includes(binding));
  const replaced = kept.flatMap((binding) => {
    const [flag, columns] = [keptColumn(binding.field.id), columnsOf(binding)];
    return [
      ...columns.map((name) => `CASE WHEN line.${flag} THEN old.${name} ELSE line.${name} END AS ${name}`),
      `line.${flag} AND ${columns.map((name) => `old.${name} IS NULL`).join(' AND ')} AS ${flag}`,
    ];
  });
  const old = `(SELECT seq, ${kept.flatMap(columnsOf).join(', ')} FROM ${lines.sql} WHERE op = 'O')`;
  const sql = `(SELECT line.* REPLACE (${replaced.join(', ')}) FROM ${lines.sql} AS line LEFT JOIN ${old} AS old USING (seq))`;
  return { ...lines, sql };
}

interface Restoration {
  plan: TablePlan;
  identity: Identity;
  lookup: RowLookup;
  /** Every line of the batch, with its `digest`. */
  changes: TypedRows;
  /** The size of the lines. */
  bytes: number;
  kept: Binding[];
}

/** The rows that remain, with all their values. Each slice must be written before the next is asked for. */
export async function* restoreUnchanged(work: FileWork, restoration: Restoration): AsyncGenerator<TypedRows> {
  const { changes, kept } = restoration;
  await traceLives(work, restoration);
  // For each remaining row, the line that last gave each value. NULL means that the table has it.
  const ids = kept.map(({ field }) => field.id);
  const givers = ids.map((id) => `max(seq) FILTER (NOT ${keptColumn(id)}) AS giver${id}`);
  const any = (condition: string) => ids.map((id) => `giver${id} ${condition}`).join(' OR ');
  await work.duck.run(
    `CREATE OR REPLACE TEMP TABLE origins AS
     SELECT *, ${any('IS NULL')} AS lacking, NOT (${any('IS DISTINCT FROM final')}) AS complete,
       longest * (1 + ${ids.map((id) => `coalesce(giver${id} < final, false)::INTEGER`).join(' + ')}) AS bytes
     FROM (SELECT origin, max(seq) AS final, max(bytes) AS longest, ${givers.join(', ')} FROM lives GROUP BY origin, start)
     WHERE final IN (SELECT last // 2 FROM net WHERE last % 2 = 1)`,
  );
  const files = await locateStored(work, restoration);

  for (const { slice, lines, bytes } of await cutSlices(work)) {
    const origins = `(FROM slices WHERE slice = ${slice})`;
    const linesOf = async (column: string, condition = 'true') => {
      const chosen = `SELECT ${column} AS seq FROM ${origins} WHERE ${condition}`;
      const among = await seqAmong(work.duck, `${column}_lines`, chosen, restoration.bytes);
      return `(FROM ${changes.sql} WHERE op IN ('I', 'U') AND ${among})`;
    };
    let sql = await linesOf('final');
    if (slice !== COMPLETE) {
      await recoverStored(work, restoration, files, origins);
      const [joins, replaced]: [string[], string[]] = [[], []];
      for (const binding of kept) {
        const { id } = binding.field;
        const columns = valueColumns(binding, changes.exact.includes(binding));
        const given = await linesOf(`giver${id}`, `giver${id} < final`);
        joins.push(
          `LEFT JOIN (SELECT seq, ${columns.join(', ')} FROM ${given}) AS given${id} ON given${id}.seq = giver${id}`,
        );
        columns.forEach((name, index) => {
          const stored = index === 0 || binding.rescuable ? `recovered.${name}` : 'NULL';
          replaced.push(`CASE WHEN NOT line.${keptColumn(id)} THEN line.${name}
            WHEN giver${id} IS NULL THEN ${stored} ELSE given${id}.${name} END AS ${name}`);
        });
      }
      sql = `(SELECT line.* REPLACE (${replaced.join(', ')}) FROM ${sql} AS line
        JOIN ${origins} AS origins ON final = line.seq LEFT JOIN recovered ON recovered.digest = origin
        ${joins.join(' ')})`;
    }
    yield { ...changes, sql, size: { lines, bytes } };
  }
}

/** Makes `slices` of the origins. They follow the order of the stored rows, so that each reads few row groups. */
async function cutSlices({ duck, memoryBytes }: FileWork) {
  const most = Math.ceil(memoryBytes * SLICE_SHARE);
  await duck.run(
    `CREATE OR REPLACE TEMP TABLE slices AS
     WITH sized AS (
       SELECT origins.* REPLACE (origins.bytes + coalesce(located.bytes, 0) AS bytes), file, pos
       FROM origins LEFT JOIN located ON digest = CASE WHEN lacking THEN origin END),
     marked AS (SELECT *, complete AND (SELECT sum(bytes) FROM sized) > ${most} AS apart FROM sized)
     SELECT *, ${COMPLETE} AS slice FROM marked WHERE apart
     UNION ALL
     SELECT *, ((sum(bytes) OVER (ORDER BY file, pos, final) - bytes) // ${most})::INTEGER FROM marked WHERE NOT apart`,
  );
  return queryRows<{ slice: number; lines: number; bytes: number }>(
    duck,
    'SELECT slice, count(*)::DOUBLE AS lines, sum(bytes)::DOUBLE AS bytes FROM slices GROUP BY slice ORDER BY slice',
  );
}

/** Makes `lives`: each inserted or updated line, with the key (`origin`) and line (`start`) at which its row began. */
async function traceLives({ duck }: FileReading, { plan, changes, kept }: Restoration): Promise<void> {
  const flags = kept.map(({ field }) => keptColumn(field.id)).join(', ');
  // Each row of `key_starts` is a line at which a row took on a key, by an insert or a change of key. `moves` links each
  // change of key to the line at which the row took on its former key.
  await duck.run(
    `CREATE OR REPLACE TEMP TABLE steps AS
       SELECT op, seq, digest, ${flags}, ${sizeOf(plan.bindings, changes.exact)} AS bytes FROM ${changes.sql} WHERE op <> 'D';
     CREATE OR REPLACE TEMP TABLE key_starts AS
       SELECT line.seq, line.digest, old.digest AS former FROM (FROM steps WHERE op <> 'O') AS line
       LEFT JOIN (FROM steps WHERE op = 'O') AS old USING (seq) WHERE line.op = 'I' OR old.digest <> line.digest;
     CREATE OR REPLACE TEMP TABLE moves AS
       SELECT move.seq, move.former AS origin, coalesce(before.seq, ${STORED}) AS start
       FROM (FROM key_starts WHERE former IS NOT NULL) AS move
       ASOF LEFT JOIN key_starts AS before ON before.digest = move.former AND move.seq > before.seq`,
  );
  // Each round halves the longest chain.
  const shorten = `UPDATE moves SET origin = earlier.origin, start = earlier.start
    FROM moves AS earlier WHERE earlier.seq = moves.start`;
  while ((await duck.run(shorten)).rowsChanged > 0);
  await duck.run(
    `CREATE OR REPLACE TEMP TABLE lives AS
     SELECT line.seq, line.bytes, ${flags}, coalesce(moves.origin, line.digest) AS origin,
       coalesce(moves.start, key_start.seq, ${STORED}) AS start
     FROM (FROM steps WHERE op <> 'O') AS line
     ASOF LEFT JOIN key_starts AS key_start ON key_start.digest = line.digest AND line.seq >= key_start.seq
     LEFT JOIN moves ON moves.seq = key_start.seq`,
  );
}

/** Makes `located`: where the table has the values that origins lack, and their size. `file` indexes the result. */
async function locateStored(work: FileReading, restoration: Restoration): Promise<DataFile[]> {
  const { plan, lookup, kept } = restoration;
  // Only one row is taken for each key, since a resumed copy may hold a key twice.
  const found = await lookup.find(
    '(SELECT DISTINCT origin AS digest, 1 AS number FROM origins WHERE lacking)',
  );
  if (found.incomplete)
    throw needsCopy(
      `An update left a large value unchanged in a row that the ${plan.table.rules.name} table lacks`,
    );
  await work.duck.run(
    'CREATE OR REPLACE TEMP TABLE located (digest UHUGEINT, file INTEGER, pos BIGINT, bytes BIGINT)',
  );
  const size = sizeOf(
    kept,
    kept.filter(({ rescuable }) => rescuable),
  );
  for (const [index, { live, positions }] of found.rows.entries()) {
    await insertStored(
      work,
      restoration,
      `located SELECT digest, ${index}, pos, ${size}`,
      live.file,
      positions,
    );
  }
  return found.rows.map(({ live }) => live.file);
}

/** Makes `recovered`: the table's values for one slice of the origins. */
async function recoverStored(
  work: FileReading,
  restoration: Restoration,
  files: DataFile[],
  origins: string,
) {
  const { kept } = restoration;
  const columns = kept.flatMap((binding) => valueColumns(binding, binding.rescuable));
  const definitions = kept.flatMap(({ field, rescuable }) => [
    `${fieldColumn(field.id)} ${duckType(field.type)}`,
    ...(rescuable ? [`${exactColumn(field.id)} VARCHAR`] : []),
  ]);
  await work.duck.run(`CREATE OR REPLACE TEMP TABLE recovered (digest UHUGEINT, ${definitions.join(', ')})`);
  const places = await queryRows<{ file: number; positions: number[] }>(
    work.duck,
    `SELECT file, list(DISTINCT pos::UINTEGER) AS positions FROM ${origins} WHERE file IS NOT NULL GROUP BY file`,
  );
  for (const { file, positions } of places) {
    const target = `recovered SELECT digest, ${columns.join(', ')}`;
    await insertStored(work, restoration, target, files[file]!, Uint32Array.from(positions).sort());
  }
}

async function insertStored(
  work: FileReading,
  { plan, identity, kept }: Restoration,
  target: string,
  file: DataFile,
  positions: Positions,
): Promise<void> {
  const parts = await partsHolding(work, file, positions);
  while (parts.length > 0) {
    const some = parts.splice(0, GROUPS_AT_A_TIME);
    const [first, last] = [some[0]!.span, some.at(-1)!.span];
    const among =
      first && last
        ? positions.filter((pos) => pos >= first.first && pos < last.first + last.rows)
        : positions;
    await withPins(work, async (pinned) => {
      const rows = await scanWithDigests(pinned, some, plan, identity, kept);
      const range = `pos BETWEEN ${among[0]} AND ${among.at(-1)}`;
      await withPositions(work, among, (wanted) =>
        work.duck.run(`INSERT INTO ${target} FROM ${rows} WHERE ${range} AND pos IN ${wanted}`),
      );
    });
  }
}

import { fileList } from '../../batch/duckdb-sql.js';
import { deleteKeys, type FileChanges, type LiveFile, noFileChanges, firstRows } from '../model/files.js';
import type { WritableTable } from '../model/lake-table.js';
import { loadDeletedRows, writeDeletions } from '../parquet/deletes.js';
import type { FileWork } from '../work/file-work.js';
import type { Rewrite } from './rewrite.js';

// The outputs of a rewrite must show exactly the rows that its inputs show at the moment of the commit. A row
// that was deleted meanwhile is deleted in its new place. So is every row of an input that has left the table,
// which is right whether those rows were deleted or another engine moved them.

/** The inputs of a rewrite as the table has them now, with gaps for those that it no longer has. */
type CurrentInputs = (LiveFile | undefined)[];

function isUnchanged(before: LiveFile, now: LiveFile | undefined): boolean {
  return now !== undefined && deleteKeys(before) === deleteKeys(now);
}

export function needsCarryOver(rewrite: Rewrite, current: CurrentInputs): boolean {
  return !rewrite.inputs.every((before, index) => isUnchanged(before, current[index]));
}

/**
 * False once more than half of the rewritten rows have left the table, or if the inputs have changed in a way that
 * cannot be carried over by position.
 */
export function isStillUseful({ inputs }: Rewrite, current: CurrentInputs): boolean {
  const records = (files: CurrentInputs) => files.reduce((sum, live) => sum + (live?.file.records ?? 0), 0);
  const comparable = (now: LiveFile | undefined, index: number) =>
    !now ||
    (now.file.firstRowId === inputs[index]!.file.firstRowId && now.deletes.every((file) => !file.unreadable));
  return current.some(Boolean) && 2 * records(current) >= records(inputs) && current.every(comparable);
}

export function plainSwap(rewrite: Rewrite, current: CurrentInputs): FileChanges {
  return {
    ...noFileChanges(),
    addedData: rewrite.outputs,
    removedData: current.flatMap((live) => live?.file ?? []),
  };
}

/** Undefined if rows that the rewrite left out are back, as after a rollback. */
export async function swapWithCarriedDeletes(
  work: FileWork,
  table: WritableTable,
  rewrite: Rewrite,
  current: CurrentInputs,
): Promise<FileChanges | undefined> {
  const { inputs, leftOut, outputs } = rewrite;
  const changed = current.map((now, index) => (isUnchanged(inputs[index]!, now) ? undefined : now));
  const deletedNow = await loadDeletedRows(work, table, 'deleted_rows', changed);
  const gone = current.flatMap((now, index) => (now ? [] : [index]));
  const { places, perInput } = await findMoved(work, rewrite, gone);
  if (changed.some((now, index) => now && deletedNow[index]! - perInput[index]! !== leftOut[index])) {
    return undefined;
  }

  const deletes = firstRows(outputs)
    .map((first, index) => ({
      live: { file: outputs[index]!, deletes: [] },
      positions: places
        .filter((n) => n >= first && n < first + outputs[index]!.records)
        .map((n) => n - first),
    }))
    .filter(({ positions }) => positions.length > 0);
  const { addedDeletes, removedData: emptied } = await writeDeletions(work, table, deletes);
  const filled = outputs.filter((file) => !emptied.some((each) => each.path === file.path));
  return { ...plainSwap(rewrite, current), addedData: filled, addedDeletes };
}

/** The ascending new places of the rows in `deleted_rows` and of whole inputs, and their number by input. */
async function findMoved(work: FileWork, rewrite: Rewrite, whole: number[]) {
  const perInput = rewrite.inputs.map(() => 0);
  if (rewrite.outputs.length === 0) return { places: new Uint32Array(), perInput };
  const moves = `read_parquet(${fileList([rewrite.movesPath])}, hive_partitioning = false)`;
  const result = await work.duck.run(
    `SELECT file::INTEGER, n::UINTEGER FROM ${moves} SEMI JOIN deleted_rows USING (file, pos)
     UNION ALL SELECT file::INTEGER, n::UINTEGER FROM ${moves} WHERE file IN (${[-1, ...whole].join(', ')})`,
  );
  const places = new Uint32Array(result.rowCount);
  let filled = 0;
  for await (const chunk of result) {
    for (const [file, n] of chunk.getRows() as [number, number][]) {
      perInput[file]!++;
      places[filled++] = n;
    }
  }
  return { places: places.sort(), perInput };
}

import { LEADING_FIELDS, type SourceTable, type Spool, type StagedPiece } from '../../batch/batch.js';
import { fileList, literal } from '../../batch/duckdb-sql.js';
import { type Shape, SOURCE_PARTITION } from '../../batch/shape.js';
import { demandOf, readSpool, textColumn, unchangedColumn } from '../../batch/spool-reader.js';
import { groupBy } from '../../group-by.js';
import { rowGroupRows } from '../parquet/row-order.js';
import type { TextRows } from '../values/text-rows.js';
import { type FileReading, localPaths, runFileWork, temporaryPath } from '../work/file-work.js';
import { encodeStaged, type StagedChanges, stagedFileUrl } from './staged-piece.js';
import type { TableHandle } from './table-handle.js';

/** Stores a spool of changes in the table's folder, as a Parquet file of the same text. No commit ever lists it. */
export async function stageChanges(
  handle: TableHandle,
  table: SourceTable,
  shape: Shape,
  spool: Spool,
): Promise<StagedPiece> {
  const { engine, signal } = handle.context;
  const base = await handle.ensureFor(table, shape);
  // The spool also holds the values of excluded columns, which must not leave this machine.
  const exported = new Set([...shape.columns, SOURCE_PARTITION].map(({ id }) => id));
  const columns = spool.columns.filter(({ id }) => exported.has(id));
  const names = [
    ...LEADING_FIELDS[spool.kind],
    ...columns.map(({ id }) => textColumn(id)),
    ...spool.unchanged.map(unchangedColumn),
  ];
  const query = `SELECT ${names.join(', ')} FROM ${await readSpool(spool)}`;
  const url = stagedFileUrl(base, 'changes');
  const files = { engine, store: base.store, cache: handle.cache };
  await runFileWork(files, { ...demandOf([spool]), signal }, async (work) => {
    const path = await temporaryPath(work);
    const groupRows = rowGroupRows(work, { query, rows: spool.lines, bytes: spool.bytes });
    await work.duck.run(
      `COPY (${query}) TO ${literal(path)} (FORMAT parquet, COMPRESSION zstd, COMPRESSION_LEVEL 1,
         ROW_GROUP_SIZE ${groupRows}, DICTIONARY_SIZE_LIMIT 0, USE_TMP_FILE false)`,
    );
    work.outputs.set(path, url);
  });
  return encodeStaged({
    tableUuid: base.uuid,
    spool: { ...spool, columns, path: url, startsSecondHalf: false },
  });
}

/** A long copy stages thousands of spools, so those with the same columns are read as one. */
export async function readStagedChanges(work: FileReading, staged: StagedChanges[]): Promise<TextRows[]> {
  const spools = staged.map(({ spool }) => spool);
  const groups = groupBy(spools, ({ columns, unchanged, key }) => JSON.stringify([columns, unchanged, key]));
  const parts: TextRows[] = [];
  for (const alike of groups.values()) {
    const first = alike[0]!;
    parts.push({
      ...first,
      sql: `(FROM read_parquet(${fileList(await localPaths(work, alike))}, hive_partitioning = false))`,
      lines: alike.reduce((sum, { lines }) => sum + lines, 0),
      bytes: alike.reduce((sum, { bytes }) => sum + bytes, 0),
      operations: [...new Set(alike.flatMap(({ operations }) => operations))],
      partitions: first.partitions && [...new Set(alike.flatMap(({ partitions }) => partitions!))],
    });
  }
  return parts;
}

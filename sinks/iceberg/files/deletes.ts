import { fileList, literal } from '../../../src/batch/duckdb-sql.js';
import { streamChunks } from '../../../src/batch/duckdb-stream.js';
import { RecentlyUsed } from '../../../src/recently-used.js';
import { fileKey, isDeletionVector, type DataFile } from '../format/data-file.js';
import type { TableMetadata } from '../format/metadata.js';
import { encodePositionDeletes } from '../format/position-delete-file.js';
import { readDeletionVector, writeDeletionVectors } from '../format/puffin.js';
import { RESERVED_IDS } from '../format/schema.js';
import { encodeValue } from '../format/single-value.js';
import { newFileUrl } from '../table/file-names.js';
import { fromStore, localPaths, type FileReading, type FileWork } from './file-work.js';
import { unionOf, withPositions, type Positions } from './positions.js';

/** A data file with the deletes that apply to it. */
export interface FileWithDeletes {
  file: DataFile;
  deletes: DataFile[];
}

export interface Deletion {
  live: FileWithDeletes;
  /** Rows that are not deleted yet. */
  positions: Positions;
}

export interface FileChanges {
  add: DataFile[];
  remove: DataFile[];
}

/** Rewriting so few positions costs less than another file costs every reader. */
const ALWAYS_MERGED = 4096;

const known = new RecentlyUsed<Positions>(32 * 1024 * 1024);
const keyOf = (deletes: DataFile, data: DataFile) => `${fileKey(deletes)} ${data.path}`;

export async function readDeletedPositions(work: FileReading, live: FileWithDeletes): Promise<Positions> {
  const parts = await readDeletedParts(work, live);
  return parts.length === 1 ? parts[0]! : unionOf(parts);
}

/** Fills a temporary table with the `file` (an index) and `pos` of deleted rows, and counts them by file. */
export async function loadDeletedRows(
  work: FileReading,
  table: string,
  files: (FileWithDeletes | undefined)[],
): Promise<number[]> {
  await work.duck.run(`CREATE OR REPLACE TEMP TABLE ${table} (file INTEGER, pos BIGINT)`);
  const counts: number[] = [];
  for (const [index, live] of files.entries()) {
    const positions = live?.deletes.length ? await readDeletedPositions(work, live) : new Uint32Array();
    counts.push(positions.length);
    if (positions.length === 0) continue;
    await withPositions(work, positions, (sql) =>
      work.duck.run(`INSERT INTO ${table} SELECT ${index}, pos FROM ${sql}`),
    );
  }
  return counts;
}

/** The positions in each of a data file's delete files. */
export async function readDeletedParts(
  work: FileReading,
  { file, deletes }: FileWithDeletes,
): Promise<Positions[]> {
  const parts = [];
  for (const from of deletes.filter(({ content }) => content === 'position-deletes')) {
    parts.push(await known.obtain(keyOf(from, file), () => readPositions(work, from, file)));
  }
  return parts;
}

async function readPositions(work: FileReading, from: DataFile, data: DataFile): Promise<Positions> {
  if (isDeletionVector(from)) {
    const range = { offset: from.contentOffset!, length: from.contentBytes! };
    const blob = await fromStore(work, work.store.read(from.path, range));
    return Uint32Array.from(readDeletionVector(blob, data.records));
  }
  const paths = await localPaths(work, [from]);
  const result = await streamChunks(
    work.duck,
    `SELECT pos::UINTEGER FROM read_parquet(${fileList(paths)}, hive_partitioning = false)
     WHERE file_path = ${literal(data.path)}`,
  );
  const chunks = [];
  for await (const chunk of result.chunks)
    chunks.push(Uint32Array.from(chunk.getColumnValues(0) as number[]));
  return unionOf(chunks);
}

/** Position delete files in format v2, deletion vectors in v3. A file with no row left is removed instead. */
export async function writeDeletes(
  work: FileWork,
  metadata: TableMetadata,
  deletions: Deletion[],
): Promise<FileChanges> {
  const changes: FileChanges = { add: [], remove: [] };
  const vectors = metadata['format-version'] >= 3;
  const pending: { dataFile: DataFile; positions: Positions }[] = [];
  for (const deletion of deletions.filter(({ positions }) => positions.length > 0)) {
    const { file, deletes } = deletion.live;
    if (await leavesNoRow(work, deletion)) {
      changes.remove.push(file);
      continue;
    }
    const absorbed = vectors ? deletes : worthMerging(deletion);
    const earlier = await readDeletedParts(work, { file, deletes: absorbed });
    pending.push({ dataFile: file, positions: withEarlier(deletion.positions, earlier) });
    for (const old of absorbed.filter((from) => from.referencedDataFile === file.path)) {
      changes.remove.push(old);
      known.delete(keyOf(old, file));
    }
  }

  if (vectors && pending.length > 0) {
    const url = newFileUrl(metadata, 'puffin');
    const { content, files } = writeDeletionVectors(pending, url);
    work.contents.set(url, content);
    changes.add = files;
  } else {
    for (const { dataFile, positions } of pending) {
      changes.add.push(writePositionDeletes(work, metadata, dataFile, positions));
    }
  }
  pending.forEach(({ dataFile, positions }, index) =>
    known.set(keyOf(changes.add[index]!, dataFile), positions),
  );
  return changes;
}

const withEarlier = (fresh: Positions, earlier: Positions[]) =>
  earlier.length > 0 ? unionOf([fresh, ...earlier]) : fresh;

async function leavesNoRow(work: FileReading, { live, positions }: Deletion): Promise<boolean> {
  const atMost = live.deletes.reduce((sum, { records }) => sum + records, positions.length);
  if (atMost < live.file.records) return false;
  return withEarlier(positions, await readDeletedParts(work, live)).length === live.file.records;
}

/** Merging only files of like size keeps both their number and the rewriting logarithmic. */
function worthMerging({ live, positions }: Deletion): DataFile[] {
  const own = live.deletes.filter((from) => from.referencedDataFile === live.file.path);
  const merged = [];
  let records = positions.length;
  for (const from of own.sort((a, b) => a.records - b.records)) {
    if (from.records > Math.max(ALWAYS_MERGED, 2 * records)) break;
    merged.push(from);
    records += from.records;
  }
  return merged;
}

function writePositionDeletes(
  work: FileWork,
  metadata: TableMetadata,
  data: DataFile,
  positions: Positions,
): DataFile {
  const url = newFileUrl(metadata, 'parquet');
  const content = encodePositionDeletes(data.path, positions);
  work.contents.set(url, content);
  const counts = { values: positions.length, nulls: 0 };
  // Java ties a delete file to one data file by equal, and so untruncated, bounds.
  const path = Buffer.from(data.path);
  const bound = (index: number) => encodeValue('long', BigInt(positions.at(index)!));
  return {
    content: 'position-deletes',
    format: 'PARQUET',
    path: url,
    specId: data.specId,
    partition: data.partition,
    records: positions.length,
    bytes: content.length,
    metrics: [
      { fieldId: RESERVED_IDS.file_path, ...counts, lower: path, upper: path },
      { fieldId: RESERVED_IDS.pos, ...counts, lower: bound(0), upper: bound(-1) },
    ],
    referencedDataFile: data.path,
  };
}

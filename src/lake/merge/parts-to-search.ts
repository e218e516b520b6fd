/**
 * A file without an index is searched by indexing only the row groups that may hold a wanted key. That is cheap once
 * and dear in the long run. So what it costs is added up, and when the sum reaches the bytes of all the file's keys,
 * the whole file is indexed.
 */
import { inParallel } from '../../parallel.js';
import { RecentlyUsed } from '../../recently-used.js';
import type { DataFile } from '../model/files.js';
import { type FilePart, outlineOf } from '../parquet/excerpt.js';
import { filterGroups } from '../parquet/key-filter.js';
import { type FileReading, fromStore } from '../work/file-work.js';
import type { IndexFolder } from './index-folder.js';
import type { WantedKeys } from './wanted-keys.js';

/** What the wait for one request counts as. */
const REQUEST_BYTES = 128 * 1024;
const PARALLEL_FILES = 8;

/** By the path of the index that would end the spending. */
const spending = new RecentlyUsed<{ byteLength: 0; bytes: number }>(8 * 1024 * 1024);

export interface Narrowing {
  keys: WantedKeys;
  indexes: IndexFolder;
  /** Whether the cache has room for an index of every file of the table. */
  allIndexesFit: boolean;
}

/** The parts of files without an index that hold all their rows of the keys. */
export async function partsToSearch(
  work: FileReading,
  files: DataFile[],
  narrowing: Narrowing,
): Promise<FilePart[]> {
  const searches = inParallel(files, PARALLEL_FILES, (file) => partsOf(work, file, narrowing));
  return (await fromStore(work, searches)).flat();
}

async function partsOf(
  { store, cache }: FileReading,
  file: DataFile,
  { keys, indexes, allIndexesFit }: Narrowing,
): Promise<FilePart[]> {
  if (allIndexesFit && cache.hasWhole(store, file.path)) return [file];
  const outline = await outlineOf(store, file);
  if (!outline) return [file];
  const bounds = outline.boundsOf(keys.lead);
  const inRange = outline.groups.filter((_, group) => keys.mayBeWithin(bounds[group]));
  const { groups, reads } = keys.hashed
    ? await filterGroups(store, file, outline, inRange, keys.hashed)
    : { groups: inRange, reads: 0 };

  const parts = groups.map((span) => ({ ...file, span }));
  const bytesOf = (part: FilePart) => outline.select(indexes.fields, part.span).bytes;
  const bytes = parts.filter((part) => !indexes.has(part)).reduce((sum, part) => sum + bytesOf(part), 0);
  const spent = await spending.obtain(indexes.pathOf(file), () =>
    Promise.resolve({ byteLength: 0, bytes: 0 }),
  );
  if (spent.bytes + bytes >= bytesOf(file)) {
    spending.delete(indexes.pathOf(file));
    return [file];
  }
  spent.bytes += bytes + Math.max(1, reads) * REQUEST_BYTES;
  return parts;
}

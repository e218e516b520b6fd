import { setImmediate as nextTurn } from 'node:timers/promises';
import type { DataFile, FileWithDeletes } from '../model/files.js';
import type { DeleteReader } from '../model/lake-table.js';
import { type Deletion, readDeletedParts } from '../parquet/deletes.js';
import { type FileReading, type FileWork, temporaryPath } from '../work/file-work.js';
import { includes, PositionSet } from '../work/positions.js';
import type { IndexFolder } from './index-folder.js';
import { type Entries, probe, readEntries, writeEntries } from './position-index.js';

/** As a `number` to look for: every row with that digest. */
export const EVERY_ROW = 0xffffffff;

const KEYS_AT_A_TIME = 32_768;
/**
 * If no more than this lacks an index, building the indexes costs less than reading the bounds that might rule files
 * out.
 */
const NOT_WORTH_PRUNING = { files: 4, rows: 50_000 };

export interface FoundRows {
  rows: Deletion[];
  /** Whether some digest had fewer rows than were asked for, other than with `EVERY_ROW`. */
  incomplete: boolean;
}

/** Needs no temporary table, so it can run on any connection. */
export type RowSearch = (work: FileReading) => Promise<FoundRows>;

/** Finds live rows by their identity, through the index of each data file. */
export class RowLookup {
  constructor(
    private readonly work: FileWork,
    private readonly table: DeleteReader,
    private readonly indexes: IndexFolder,
    private readonly files: FileWithDeletes[],
    /** Leaves out the files whose bounds show that they hold none of the batch's keys. */
    private readonly prune: (files: DataFile[]) => Promise<DataFile[]>,
  ) {}

  async find(wanted: string): Promise<FoundRows> {
    return (await this.prepare(wanted))(this.work);
  }

  /** `wanted` has distinct `digest`s, each with the `number` of rows to find. */
  async prepare(wanted: string): Promise<RowSearch> {
    const keysPath = await temporaryPath(this.work);
    if ((await writeEntries(this.work, wanted, keysPath)) === 0)
      return () => Promise.resolve({ rows: [], incomplete: false });

    const files = this.files.filter(({ file }) => file.records > 0);
    const missing = await this.indexes.missingAmong(files.map(({ file }) => file));
    const rows = missing.reduce((sum, file) => sum + file.records, 0);
    const prunes = rows > NOT_WORTH_PRUNING.rows || missing.length > NOT_WORTH_PRUNING.files;
    const needed = prunes ? await this.prune(missing) : missing;
    const pruned = new Set(missing);
    for (const file of needed) pruned.delete(file);
    const candidates = files.filter(({ file }) => !pruned.has(file));
    return async (work) => {
      await this.indexes.build(work, needed);
      return this.search(work, candidates, keysPath);
    };
  }

  private async search(work: FileReading, files: FileWithDeletes[], keysPath: string): Promise<FoundRows> {
    const hits = new Map<FileWithDeletes, PositionSet>();
    let incomplete = false;
    for await (const keys of readEntries(keysPath, KEYS_AT_A_TIME)) {
      for (const live of files) {
        const matches = await probe(this.indexes.pathOf(live.file), live.file.records, keys);
        const taken =
          matches.length > 0 ? take(matches, keys, await readDeletedParts(work, this.table, live)) : [];
        if (taken.length > 0 && !hits.has(live)) hits.set(live, new PositionSet(live.file.records));
        hits.get(live)?.add(taken);
        await nextTurn();
      }
      incomplete ||= lacksRows(keys);
    }
    return { rows: [...hits].map(([live, set]) => ({ live, positions: set.positions() })), incomplete };
  }
}

/** Keeps the matches that are not deleted and still wanted, and counts them off. */
function take(matches: number[], keys: Entries, deleted: Uint32Array[]): number[] {
  const taken: number[] = [];
  for (let at = 0; at < matches.length; at += 2) {
    const key = matches[at]!;
    const position = matches[at + 1]!;
    const wanted = keys.numberAt(key);
    if (wanted === 0 || deleted.some((part) => includes(part, position))) continue;
    if (wanted !== EVERY_ROW) keys.setNumber(key, wanted - 1);
    taken.push(position);
  }
  return taken;
}

function lacksRows(keys: Entries): boolean {
  for (let key = 0; key < keys.length; key++) {
    if (keys.numberAt(key) !== 0 && keys.numberAt(key) !== EVERY_ROW) return true;
  }
  return false;
}

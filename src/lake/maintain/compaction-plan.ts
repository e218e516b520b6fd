import { groupBy } from '../../group-by.js';
import { type LiveFile, partitionKey } from '../model/files.js';

export interface CompactionPolicy {
  targetBytes: number;
  maxRecords: number;
  minInputFiles: number;
  maxDeletedFraction: number;
  /** Merges small files whatever their number and sizes. */
  thorough: boolean;
}

interface MeasuredFile {
  live: LiveFile;
  deleted: number;
  /** The share of a full file that its remaining rows would take. */
  size: number;
}

const SMALL = 0.5;
const MOST_INPUTS = 200;
/** A file with fewer deletes is not rewritten for them, since that would cost more than they cost its readers. */
const DELETES_WORTH_A_REWRITE = 1000;
const MOST_DELETE_FILES = 10;
/**
 * One commit takes at most about this many groups, or two full files' worth, so that a kill or a conflict loses little
 * work.
 */
const GROUPS_PER_COMMIT = 100;

/** The sets of files to rewrite, each within one partition, with those of the most files first. */
export function planCompaction(files: LiveFile[], policy: CompactionPolicy): LiveFile[][] {
  const candidates = measure(files, policy);
  const partitions = groupBy(candidates, (each) => partitionKey(each.live.file)).values();
  return [...partitions]
    .flatMap((partition) => planPartition(partition, policy))
    .sort((left, right) => right.length - left.length || totalSize(left) - totalSize(right))
    .map((group) => group.map((each) => each.live));
}

/**
 * The groups for the next commit. A busy table has new small files to merge in every round, so the group with the
 * oldest file always comes along, or it would wait for good.
 */
export function firstRound(planned: LiveFile[][], policy: CompactionPolicy): LiveFile[][] {
  const addedAt = (group: LiveFile[]) => Math.min(...group.map(({ file }) => file.sequenceNumber));
  const oldest = planned.reduce((found, group) => (addedAt(group) < addedAt(found) ? group : found));
  const groups: LiveFile[][] = [];
  let room = policy.targetBytes;
  for (const group of planned) {
    if (group === oldest || groups.length === GROUPS_PER_COMMIT || bytesOf(group) > room) continue;
    room -= bytesOf(group);
    groups.push(group);
  }
  return [...groups, oldest];
}

export const bytesOf = (group: LiveFile[]): number => group.reduce((sum, live) => sum + live.file.bytes, 0);

const totalSize = (group: MeasuredFile[]) => group.reduce((sum, each) => sum + each.size, 0);

function measure(files: LiveFile[], policy: CompactionPolicy): MeasuredFile[] {
  // Another engine's delete file may cover a whole partition, and does not say how many rows of each file.
  const sharers = new Map<object, number>();
  for (const file of files.flatMap((live) => live.deletes)) sharers.set(file, (sharers.get(file) ?? 0) + 1);
  return files.map((live) => {
    const { records, bytes } = live.file;
    const listed = live.deletes.reduce((sum, file) => sum + file.records / sharers.get(file)!, 0);
    const deleted = Math.min(records, listed);
    const remaining = 1 - deleted / Math.max(1, records);
    return {
      live,
      deleted,
      size: remaining * Math.max(bytes / policy.targetBytes, records / policy.maxRecords),
    };
  });
}

function planPartition(files: MeasuredFile[], policy: CompactionPolicy): MeasuredFile[][] {
  const small = files.filter((each) => each.size < SMALL).sort((left, right) => left.size - right.size);
  const merging = new Set(policy.thorough ? small : lowestTier(small, policy.minInputFiles));
  const isWorn = (each: MeasuredFile) => {
    if (each.live.file.outdated) return true;
    if (policy.thorough && each.size < SMALL) return each.deleted > 0;
    const enough = policy.thorough ? 1 : DELETES_WORTH_A_REWRITE;
    const limit = Math.max(enough, each.live.file.records * policy.maxDeletedFraction);
    return each.deleted >= limit || each.live.deletes.length > MOST_DELETE_FILES;
  };
  const merges = pack([...merging]).filter((group) => group.length > 1 || group.some(isWorn));
  const worn = files.filter((each) => !merging.has(each) && isWorn(each));
  return [...merges, ...pack(worn)];
}

/**
 * The longest run of the smallest files in which the largest is no larger than the rest together. A merge
 * thus at least doubles the file that a row is in, so no row is merged more than log2(target / its first file)
 * times, and the files that are left grow geometrically, so they are few.
 */
function lowestTier(ascending: MeasuredFile[], minInputFiles: number): MeasuredFile[] {
  let length = 0;
  let smaller = 0;
  ascending.forEach(({ size }, index) => {
    if (size <= smaller && index + 1 >= minInputFiles) length = index + 1;
    smaller += size;
  });
  return ascending.slice(0, length);
}

/** Splits files into groups that each fill at most one file. */
function pack(files: MeasuredFile[]): MeasuredFile[][] {
  const groups: MeasuredFile[][] = [];
  for (const file of files) {
    const last = groups.at(-1);
    if (last && last.length < MOST_INPUTS && totalSize(last) + file.size <= 1) last.push(file);
    else groups.push([file]);
  }
  return groups;
}

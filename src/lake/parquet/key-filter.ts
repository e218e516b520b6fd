/**
 * A Bloom filter that tells which row groups of a data file may hold a key, for keys that bounds say nothing about. It
 * lies between the file's last page and its footer, where no other reader looks, so it comes and goes with its rows.
 *
 * A key's hash chooses one block, and together with the row group the bits in it. So one short read answers for the
 * whole file. Each block ends in a checksum, and the last is followed by a mark that stands for all that the hashes
 * depend on. If either does not match, the filter is not used.
 */
import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import type { DuckDBConnection } from '@duckdb/node-api';
import { fileList } from '../../batch/duckdb-sql.js';
import { columnWords, streamChunks } from '../../batch/duckdb-stream.js';
import type { Store } from '../../storage/store.js';
import type { Field } from '../model/fields.js';
import type { DataFile } from '../model/files.js';
import { fieldColumn, queryRows } from '../work/file-work.js';
import { insertBeforeFooter } from './edit-footer.js';
import { BEFORE_FOOTER_BYTES } from './excerpt.js';
import { type FileOutline, rowGroupsOf, type RowSpan } from './file-outline.js';
import type { ParquetFile } from './parquet-file.js';

/** It must change with any change to the bits that a key sets. */
const REVISION = 1;
const BLOCK_BYTES = 1024;
const CHECKSUM_AT = BLOCK_BYTES - 4;
const BLOCK_BITS = 8 * CHECKSUM_AT;
/** With these, one row group in 5,000 is read in vain. */
const BITS_A_ROW = 18;
const BITS_A_KEY = 10;
/** The keys of a smaller file are soon read. */
const FEWEST_ROWS = 8192;
/** Integers that fill a share of their range leave little room for other files' keys, so bounds find them. */
const DENSE_SHARE = 1 / 4;
/** For more blocks than this, the whole filter is read. */
const MOST_READS = 8;
/** Widening an integer must not change its hash. Key columns of other types are left out. */
const HASHED_AS: Record<string, string> = { int: 'BIGINT', long: 'BIGINT', uuid: 'UUID', string: 'VARCHAR' };

/** Keys to look for in filters. */
export interface HashedKeys {
  scheme: string;
  /** The low and the high half of each `keyHash`. */
  hashes: [number, number][];
}

function hashedColumns(key: Field[]): string[] {
  return key
    .toSorted((a, b) => a.id - b.id)
    .flatMap(({ id, type }) =>
      typeof type === 'string' && type in HASHED_AS ? `${fieldColumn(id)}::${HASHED_AS[type]}` : [],
    );
}

/** SQL over `fieldColumn`s. Undefined if no column of the key can be hashed. */
export function keyHash(key: Field[]): string | undefined {
  const columns = hashedColumns(key);
  return columns.length > 0 ? `hash(${columns.join(', ')})` : undefined;
}

let samples: string | undefined;

/** Equal only where `keyHash` is the same function. DuckDB may change its hash, which that of some samples would show. */
export async function hashScheme(duck: DuckDBConnection, key: Field[]): Promise<string> {
  samples ??= (
    await queryRows<{ samples: string }>(
      duck,
      `SELECT sum(hash(left(repeat(md5(n::VARCHAR), 9), n), (n - 99) * n * 123456789012, md5(n::VARCHAR)::UUID,
         nullif(n % 2, 0)))::VARCHAR AS samples FROM range(288) AS numbers(n)`,
    )
  )[0]!.samples;
  return `${keyHash(key)} ${samples}`;
}

function layoutOf(scheme: string, groups: RowSpan[]) {
  const sizes = groups.map(({ rows }) => rows);
  const described = JSON.stringify([REVISION, BLOCK_BYTES, BITS_A_ROW, BITS_A_KEY, scheme, sizes]);
  return {
    blocks: Math.ceil((sizes.reduce((sum, rows) => sum + rows, 0) * BITS_A_ROW) / BLOCK_BITS),
    mark: createHash('sha256').update(described).digest().subarray(0, BEFORE_FOOTER_BYTES),
  };
}

/** Seeded with the block's place, so that neither another block nor zeros pass for it. */
const checksumOf = (block: Buffer, place: number) => crc32(block.subarray(0, CHECKSUM_AT), place + 1);

function firstState(high: number, group: number): number {
  const state = Math.imul(high ^ Math.imul(group, 0x9e3779b1), 0x85ebca6b);
  return state ^ (state >>> 15);
}
const nextState = (state: number) => (Math.imul(state, 0x2c9277b5) + 0x3c6ef35f) | 0;
const bitOf = (state: number) => Math.imul(state >>> 14, BLOCK_BITS) >>> 18;
/** With 31 bits, the division stays one of integers, which is far quicker. */
const placeOf = (low: number, blocks: number) => (low >>> 1) % blocks;

function addKeys(filter: Buffer, blocks: number, hashes: Uint32Array, group: number): void {
  for (let at = 0; at < hashes.length; at += 2) {
    const block = placeOf(hashes[at]!, blocks) * BLOCK_BYTES;
    for (let left = BITS_A_KEY, state = firstState(hashes[at + 1]!, group); left > 0; left--) {
      const bit = bitOf((state = nextState(state)));
      filter[block + (bit >>> 3)]! |= 1 << (bit & 7);
    }
  }
}

function mayHold(block: Buffer, high: number, group: number): boolean {
  for (let left = BITS_A_KEY, state = firstState(high, group); left > 0; left--) {
    const bit = bitOf((state = nextState(state)));
    if ((block[bit >>> 3]! & (1 << (bit & 7))) === 0) return false;
  }
  return true;
}

function isDense(
  { statistics, records }: ParquetFile,
  [{ id, type }, ...others]: [Field, ...Field[]],
): boolean {
  if (others.length > 0 || (type !== 'int' && type !== 'long')) return false;
  const { min, max } = statistics.find(({ fieldId }) => fieldId === id) ?? {};
  return min != null && max != null && (Number(max) - Number(min)) * DENSE_SHARE < records;
}

/** Gives a local file, whose columns are `fields`, a filter if it needs one. */
export async function withKeyFilter(
  duck: DuckDBConnection,
  file: ParquetFile,
  fields: Field[],
  key: Field[],
): Promise<ParquetFile> {
  const hash = keyHash(key);
  if (!hash || file.records < FEWEST_ROWS || isDense(file, key as [Field])) return file;
  const scheme = await hashScheme(duck, key);
  const bytes = await insertBeforeFooter(file.localPath, async (footer) => {
    const groups = rowGroupsOf(footer);
    const { blocks, mark } = layoutOf(scheme, groups);
    const filter = Buffer.alloc(blocks * BLOCK_BYTES + mark.length);
    const { chunks } = await streamChunks(
      duck,
      `SELECT ${hash}, file_row_number::UINTEGER
       FROM read_parquet(${fileList([file.localPath])}, hive_partitioning = false)
         AS stored(${fields.map(({ id }) => fieldColumn(id)).join(', ')})`,
    );
    for await (const chunk of chunks) {
      const hashes = columnWords(chunk, 0, 2);
      for (const { group, from, to } of runsOf(columnWords(chunk, 1, 1), groups))
        addKeys(filter, blocks, hashes.subarray(2 * from, 2 * to), group);
    }
    for (let place = 0; place < blocks; place++) {
      const block = filter.subarray(place * BLOCK_BYTES);
      block.writeUInt32LE(checksumOf(block, place), CHECKSUM_AT);
    }
    mark.copy(filter, blocks * BLOCK_BYTES);
    return filter;
  });
  return { ...file, bytes };
}

/** Cuts positions, in whatever order DuckDB's threads give them, into runs that each lie in one row group. */
function runsOf(positions: Uint32Array, groups: RowSpan[]) {
  const runs = [];
  for (let from = 0, to = 0; from < positions.length; from = to) {
    const group = groups.findLastIndex(({ first }) => first <= positions[from]!);
    const { first, rows } = groups[group]!;
    do to++;
    while (to < positions.length && positions[to]! >= first && positions[to]! < first + rows);
    runs.push({ group, from, to });
  }
  return runs;
}

/** Those of the row groups that may hold one of the keys, and the number of reads that it took to tell. */
export async function filterGroups(
  store: Store,
  file: DataFile,
  outline: FileOutline,
  groups: RowSpan[],
  { scheme, hashes }: HashedKeys,
): Promise<{ groups: RowSpan[]; reads: number }> {
  const { blocks, mark } = layoutOf(scheme, outline.groups);
  const start = outline.footerOffset - mark.length - blocks * BLOCK_BYTES;
  if (groups.length === 0 || start < 0 || !mark.equals(outline.beforeFooter)) return { groups, reads: 0 };

  const places = [...new Set(hashes.map(([low]) => placeOf(low, blocks)))];
  const read = (place: number, count: number) =>
    store.read(file.path, { offset: start + place * BLOCK_BYTES, length: count * BLOCK_BYTES });
  const whole = places.length > MOST_READS ? await read(0, blocks) : undefined;
  const found = await Promise.all(
    places.map(async (place) => whole?.subarray(place * BLOCK_BYTES) ?? read(place, 1)),
  );
  const reads = Math.min(places.length, MOST_READS);
  const isIntact = (block: Buffer, at: number) =>
    block.length >= BLOCK_BYTES && block.readUInt32LE(CHECKSUM_AT) === checksumOf(block, places[at]!);
  if (!found.every(isIntact)) return { groups, reads };

  const byPlace = new Map(places.map((place, at) => [place, found[at]!]));
  const holdsSome = (group: number) =>
    hashes.some(([low, high]) => mayHold(byPlace.get(placeOf(low, blocks))!, high, group));
  return { groups: groups.filter((span) => holdsSome(outline.groups.indexOf(span))), reads };
}

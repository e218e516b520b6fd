import { crc32 } from 'node:zlib';
import roaring from 'roaring-wasm';
import { messageOf, TidebergError } from '../../../src/errors.js';
import type { DataFile } from '../../../src/lake/model/files.js';
import { Decoder } from './avro/binary.js';
import type { ContentFile } from './data-file.js';
import { type Container, readContainers } from './roaring.js';
import { RESERVED_IDS } from './schema.js';

const FILE_MAGIC = Buffer.from('PFA1');
const VECTOR_MAGIC = Buffer.from('d1d33964', 'hex');
const BITMAP_SPAN = 2 ** 32;

export interface VectorToWrite {
  dataFile: Pick<DataFile, 'path' | 'specId' | 'partition'>;
  /** All the deleted positions of that file, the earlier ones included, in any order. */
  positions: Iterable<number>;
}

/** One Puffin file, to be stored at `url`, and the manifest entry of each vector in it. */
export function writeDeletionVectors(
  vectors: VectorToWrite[],
  url: string,
): { content: Buffer; files: ContentFile[] } {
  let end = FILE_MAGIC.length;
  const blobs = vectors.map(({ dataFile, positions }) => {
    const { bytes, cardinality } = encodeVector(positions);
    end += bytes.length;
    return { dataFile, bytes, cardinality, offset: end - bytes.length };
  });
  const footer = Buffer.from(
    JSON.stringify({
      blobs: blobs.map(({ dataFile, bytes, cardinality, offset }) => ({
        type: 'deletion-vector-v1',
        fields: [RESERVED_IDS._pos],
        'snapshot-id': -1,
        'sequence-number': -1,
        offset,
        length: bytes.length,
        properties: { 'referenced-data-file': dataFile.path, cardinality: String(cardinality) },
      })),
      properties: { 'created-by': 'Tideberg' },
    }),
  );
  const content = Buffer.concat([
    FILE_MAGIC,
    ...blobs.map((blob) => blob.bytes),
    ...[FILE_MAGIC, footer, littleEndian(footer.length), littleEndian(0), FILE_MAGIC],
  ]);
  const files = blobs.map(({ dataFile, bytes, cardinality, offset }): ContentFile => ({
    content: 'position-deletes',
    path: url,
    format: 'PUFFIN',
    specId: dataFile.specId,
    partition: dataFile.partition,
    records: cardinality,
    bytes: content.length,
    metrics: [],
    referencedDataFile: dataFile.path,
    contentOffset: offset,
    contentBytes: bytes.length,
  }));
  return { content, files };
}

function littleEndian(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32LE(value);
  return bytes;
}

const bigEndian = (value: number) => littleEndian(value).reverse();

function encodeVector(positions: Iterable<number>): { bytes: Buffer; cardinality: number } {
  const bitmaps: roaring.RoaringBitmap32[] = [];
  try {
    for (const position of positions) {
      const key = Math.floor(position / BITMAP_SPAN);
      while (bitmaps.length <= key) bitmaps.push(new roaring.RoaringBitmap32());
      bitmaps[key]!.add(position % BITMAP_SPAN);
    }
    const parts = bitmaps.flatMap((bitmap, key) => {
      bitmap.runOptimize();
      return [littleEndian(key), bitmap.serialize('portable')];
    });
    const body = Buffer.concat([VECTOR_MAGIC, littleEndian(bitmaps.length), littleEndian(0), ...parts]);
    return {
      bytes: Buffer.concat([bigEndian(body.length), body, bigEndian(crc32(body))]),
      cardinality: bitmaps.reduce((sum, bitmap) => sum + bitmap.size, 0),
    };
  } finally {
    for (const bitmap of bitmaps) bitmap.dispose();
  }
}

/** The ascending positions in a vector, given the bytes at its `contentOffset` and the rows of its data file. */
export function readDeletionVector(blob: Uint8Array, rows: number): Float64Array {
  try {
    return positionsOf(containersOf(Buffer.from(blob.buffer, blob.byteOffset, blob.length)), rows);
  } catch (cause) {
    throw new TidebergError('needs-copy', `A deletion vector is damaged: ${messageOf(cause)}.`, { cause });
  }
}

function containersOf(bytes: Buffer): Container[] {
  const body = bytes.subarray(4, -4);
  const intact =
    body.length >= 12 &&
    bytes.readUInt32BE() === body.length &&
    VECTOR_MAGIC.equals(body.subarray(0, 4)) &&
    bytes.readUInt32BE(bytes.length - 4) === crc32(body);
  if (!intact) throw new Error('its length or checksum is wrong');
  const from = new Decoder(body.subarray(VECTOR_MAGIC.length));
  const containers: Container[] = [];
  for (let left = from.fixed(8).readBigUInt64LE(); left > 0n; left--) {
    const base = from.fixed(4).readUInt32LE() * BITMAP_SPAN;
    for (const each of readContainers(from)) containers.push({ ...each, base: base + each.base });
  }
  if (from.remaining > 0) throw new Error('it goes on after its last bitmap');
  return containers;
}

function positionsOf(containers: Container[], rows: number): Float64Array {
  const count = containers.reduce((sum, { cardinality }) => sum + cardinality, 0);
  if (count > rows) throw new Error('it deletes more rows than its data file has');
  const positions = new Float64Array(count);
  let filled = 0;
  let previous = -1;
  for (const container of containers) {
    const end = filled + container.cardinality;
    container.forEach((low) => {
      const position = container.base + low;
      if (position <= previous || position >= rows) throw new Error('a position is out of order or range');
      positions[filled++] = previous = position;
    });
    if (filled !== end) throw new Error('its positions do not match their count');
  }
  return positions;
}

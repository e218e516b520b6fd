import { crc32, inflateRawSync } from 'node:zlib';
import { decompress as unzstd } from 'fzstd';
import { uncompress as unsnappy } from 'snappyjs';
import { Decoder } from './binary.js';

/** Some writers put a whole manifest in one block, and commonly aim at 8 MiB compressed. */
const LARGEST_BLOCK = 128 * 1024 * 1024;
/** Snappy can expand three bytes into at most 64. */
const SNAPPY_RATIO = 22;
const ZSTD = { magic: 0xfd2fb528, largestBlock: 128 * 1024, largestWindow: 8 * 1024 * 1024 };

const DECOMPRESSORS = new Map<string, (block: Buffer) => Uint8Array>([
  ['null', (block) => block],
  ['deflate', (block) => inflateRawSync(block, { maxOutputLength: LARGEST_BLOCK })],
  ['snappy', fromSnappy],
  ['zstandard', fromZstandard],
]);

/** The decompressor of a container's blocks. None allocates more than its input can fill. */
export function decompressorFor(codec: string): (block: Buffer) => Buffer {
  const decompress = DECOMPRESSORS.get(codec);
  if (!decompress) throw new Error(`it is compressed with ${codec}, not deflate, snappy or zstandard`);
  return (block) => {
    try {
      const bytes = decompress(block);
      return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    } catch (cause) {
      throw new Error(`a block is damaged, or holds over ${LARGEST_BLOCK >> 20} MiB`, { cause });
    }
  };
}

function fromSnappy(block: Buffer): Uint8Array {
  const bytes = unsnappy(block.subarray(0, -4), Math.min(LARGEST_BLOCK, block.length * SNAPPY_RATIO));
  if (crc32(bytes) !== block.readUInt32BE(block.length - 4)) throw new Error('the checksum is wrong');
  return bytes;
}

/** The library allocates whatever a frame's header asks for, so the headers are checked first (RFC 8878, 3.1.1). */
function fromZstandard(block: Buffer): Uint8Array {
  const input = new Decoder(block);
  for (let total = 0; input.remaining > 0;) {
    if (input.fixed(4).readUInt32LE() !== ZSTD.magic) throw new Error('it is no frame');
    const flags = input.byte();
    const singleSegment = (flags >> 5) & 1;
    const descriptor = singleSegment ? 0 : input.byte();
    const window = 2 ** (10 + (descriptor >> 3)) * (1 + (descriptor & 7) / 8);
    input.fixed([0, 1, 2, 4][flags & 3]!);
    const declared = input
      .fixed([singleSegment, 2, 4, 8][flags >> 6]!)
      .reduceRight((size, byte) => size * 256 + byte, 0);
    const most = skipZstandardBlocks(input);
    if (flags & 4) input.fixed(4);
    total += Math.max(most, window);
    if (declared > most || window > ZSTD.largestWindow || total > LARGEST_BLOCK)
      throw new Error('a frame is too large');
  }
  return unzstd(block);
}

/** Returns the most that the blocks of a frame can hold. */
function skipZstandardBlocks(input: Decoder): number {
  const [REPEATED_BYTE, COMPRESSED] = [1, 2];
  for (let most = 0; ;) {
    const header = input.fixed(3).readUIntLE(0, 3);
    const [kind, size] = [(header >> 1) & 3, header >> 3];
    input.fixed(kind === REPEATED_BYTE ? 1 : size);
    most += kind === COMPRESSED ? ZSTD.largestBlock : size;
    if (header & 1) return most;
  }
}

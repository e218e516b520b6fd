import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import type { Readable } from 'node:stream';
import type { ByteRange } from './store.js';

export const CHUNK_BYTES = 256 * 1024;

/** Bytes that can be read again for each try, a chunk at a time. */
export interface UploadContent {
  bytes: number;
  /** In base64, for the service to check what it received. */
  md5: string;
  /** Set if the content is one chunk, which costs less to send as it is than as a stream. */
  whole?: Uint8Array;
  chunks(): AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
}

/** The content as it is sent in one try. */
export interface Body extends Omit<UploadContent, 'chunks'> {
  stream(): Readable;
}

export function bufferContent(buffer: Uint8Array): UploadContent {
  return {
    bytes: buffer.length,
    md5: createHash('md5').update(buffer).digest('base64'),
    whole: buffer.length <= CHUNK_BYTES ? buffer : undefined,
    *chunks() {
      for (let at = 0; at < buffer.length; at += CHUNK_BYTES) yield buffer.subarray(at, at + CHUNK_BYTES);
    },
  };
}

export async function fileContent(path: string, { offset, length }: ByteRange): Promise<UploadContent> {
  const chunks = (): AsyncIterable<Uint8Array> | Uint8Array[] =>
    length === 0
      ? []
      : createReadStream(path, { start: offset, end: offset + length - 1, highWaterMark: CHUNK_BYTES });
  const hash = createHash('md5');
  for await (const chunk of chunks()) hash.update(chunk);
  return { bytes: length, md5: hash.digest('base64'), chunks };
}

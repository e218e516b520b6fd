import { open, type FileHandle } from 'node:fs/promises';
import { messageOf } from '../../errors.js';
import { footerLength, TRAILER_BYTES, withTrailer } from './parquet-footer.js';

/** Replaces the footer of a local Parquet file that nothing else has open. Returns the file's new size. */
export function editFooter(path: string, edit: (footer: Uint8Array) => Uint8Array): Promise<number> {
  return replaceEnd(path, (footer) => withTrailer(edit(footer))).catch((cause: unknown) => {
    // The system's own errors, such as that of a full disk, are recognised by their code.
    if (cause instanceof Error && 'code' in cause) throw cause;
    throw new Error(`The footer of ${path} is damaged: ${messageOf(cause)}.`, { cause });
  });
}

/** Puts bytes that the footer does not refer to in front of it. Returns the file's new size. */
export function insertBeforeFooter(
  path: string,
  make: (footer: Uint8Array) => Promise<Uint8Array>,
): Promise<number> {
  return replaceEnd(path, async (footer) => Buffer.concat([await make(footer), withTrailer(footer)]));
}

async function replaceEnd(
  path: string,
  edit: (footer: Uint8Array) => Buffer | Promise<Buffer>,
): Promise<number> {
  const file = await open(path, 'a+');
  try {
    const { size } = await file.stat();
    const end = Math.max(0, size - TRAILER_BYTES);
    const start = end - footerLength(await readRange(file, end, size), size);
    const edited = await edit(await readRange(file, start, end));
    await file.truncate(start);
    await file.appendFile(edited);
    return start + edited.length;
  } finally {
    await file.close();
  }
}

async function readRange(file: FileHandle, start: number, end: number): Promise<Buffer> {
  const { buffer, bytesRead } = await file.read({ buffer: Buffer.alloc(end - start), position: start });
  return buffer.subarray(0, bytesRead);
}

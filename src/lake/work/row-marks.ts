import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { cacheName } from './file-cache.js';

interface MarkedFile {
  path: string;
  records: number;
}

export const isMarked = (bits: Uint8Array, position: number): boolean =>
  (bits[position >>> 3]! & (1 << (position & 7))) !== 0;

export function mark(bits: Uint8Array, position: number): void {
  bits[position >>> 3]! |= 1 << (position & 7);
}

/**
 * A bit for each row of a table. They are kept on the local disk, in a file for each data file, so that memory does not
 * grow with the table. All is synchronous, so no other work comes between a read and the write that follows it.
 */
export class RowMarks {
  /** Kept in memory, so that a wiped cache gives an error rather than rows without marks. */
  private readonly written = new Set<string>();

  constructor(private readonly folder: string) {}

  has(file: MarkedFile): boolean {
    return this.written.has(file.path);
  }

  read(file: MarkedFile): Uint8Array {
    return this.has(file) ? readFileSync(this.pathOf(file)) : new Uint8Array(Math.ceil(file.records / 8));
  }

  write(file: MarkedFile, bits: Uint8Array): void {
    mkdirSync(this.folder, { recursive: true });
    writeFileSync(this.pathOf(file), bits);
    this.written.add(file.path);
  }

  private pathOf(file: MarkedFile): string {
    return join(this.folder, cacheName(file.path));
  }
}

import { appendFileSync, closeSync, constants, openSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { messageOf, TidebergError } from '../errors.js';
import type { Operation, Spool, SpoolKind } from './batch.js';
import { escapeInto, viewOf } from './copy-escapes.js';
import type { Column } from './shape.js';

const TAB = 0x09;
const NEWLINE = 0x0a;
const ZERO = 0x30;
// Hundreds of tables may be spooling at once, so a buffer grows only under traffic.
const FIRST_BUFFER_BYTES = 4 * 1024;
const LARGEST_BUFFER_BYTES = 256 * 1024;
const LONGEST_RUN = LARGEST_BUFFER_BYTES / 4;

/** Writes one spool file. Writes are synchronous, so a slow disk holds back the socket instead of filling memory. */
export class SpoolWriter {
  private buffer = Buffer.allocUnsafe(FIRST_BUFFER_BYTES);
  private view = viewOf(this.buffer);
  /** The buffer's length. It is kept here because reading it from the buffer shows in a profile. */
  private capacity = FIRST_BUFFER_BYTES;
  private buffered = 0;
  private written = 0;
  private lineStart = 0;
  /** Counts only lines closed by `endLine`. */
  lines = 0;
  /** An upper bound for text that came through `copyText`, and exact for lines longer than its chunks. */
  longestLine = 0;

  constructor(readonly path: string) {}

  get bytes(): number {
    return this.written + this.buffered;
  }

  /** Appends a chunk of `COPY … TO STDOUT` output, which may begin and end anywhere in a line. */
  copyText(chunk: Buffer): void {
    const start = this.bytes;
    const firstBreak = chunk.indexOf(NEWLINE);
    if (firstBreak < 0) {
      this.longestLine = Math.max(this.longestLine, start + chunk.length - this.lineStart);
    } else {
      const lastBreak = chunk.lastIndexOf(NEWLINE);
      const firstLine = start + firstBreak + 1 - this.lineStart;
      this.longestLine = Math.max(this.longestLine, firstLine, lastBreak - firstBreak);
      this.lineStart = start + lastBreak + 1;
    }
    if (chunk.length > LARGEST_BUFFER_BYTES) {
      this.writeBuffer();
      this.appendToFile(chunk);
    } else {
      this.makeRoom(chunk.length);
      this.buffered += chunk.copy(this.buffer, this.buffered);
    }
  }

  /** Appends short ASCII text as it is. */
  ascii(text: string): void {
    this.makeRoom(text.length);
    for (let index = 0; index < text.length; index++) this.buffer[this.buffered++] = text.charCodeAt(index);
  }

  /**
   * Appends a tab and a whole number. The digits are written one by one, because V8 would keep each number's string in
   * a cache until a full collection.
   */
  count(value: number): void {
    let digits = 1;
    for (let limit = 10; value >= limit; limit *= 10) digits++;
    this.makeRoom(1 + digits);
    const { buffer, buffered } = this;
    buffer[buffered] = TAB;
    for (let at = buffered + digits, rest = value; at > buffered; at--) {
      const tens = rest < 2 ** 31 ? (rest / 10) | 0 : Math.floor(rest / 10);
      buffer[at] = ZERO + (rest - 10 * tens);
      rest = tens;
    }
    this.buffered += 1 + digits;
  }

  /** Appends a tab and a value, escaped. */
  field(source: DataView, start: number, end: number): void {
    if (end - start > LONGEST_RUN) return this.longField(source, start, end);
    this.makeRoom(1 + 2 * (end - start));
    this.buffer[this.buffered] = TAB;
    this.buffered = escapeInto(this.view, this.buffered + 1, source, start, end);
  }

  endLine(): void {
    this.makeRoom(1);
    this.buffer[this.buffered++] = NEWLINE;
    const end = this.bytes;
    if (end - this.lineStart > this.longestLine) this.longestLine = end - this.lineStart;
    this.lineStart = end;
    this.lines++;
  }

  /** `lines` is for text that came through `copyText`: the row count that COPY reported. */
  finish(
    kind: SpoolKind,
    columns: Column[],
    content: { lines?: number; operations?: Operation[]; unchanged?: number[] } = {},
  ): Spool {
    this.writeBuffer();
    return {
      path: this.path,
      kind,
      columns,
      lines: content.lines ?? this.lines,
      bytes: this.bytes,
      longestLine: this.longestLine,
      operations: content.operations ?? ['I'],
      unchanged: content.unchanged ?? [],
    };
  }

  async remove(): Promise<void> {
    await rm(this.path, { force: true });
  }

  private longField(source: DataView, start: number, end: number): void {
    this.ascii('\t');
    for (let from = start; from < end; from += LONGEST_RUN) {
      const to = Math.min(end, from + LONGEST_RUN);
      this.makeRoom(2 * (to - from));
      this.buffered = escapeInto(this.view, this.buffered, source, from, to);
    }
  }

  private makeRoom(bytes: number): void {
    if (this.buffered + bytes > this.capacity) this.writeOrGrow(bytes);
  }

  private writeOrGrow(bytes: number): void {
    if (this.buffered + bytes > LARGEST_BUFFER_BYTES) this.writeBuffer();
    const needed = this.buffered + bytes;
    if (needed <= this.buffer.length) return;
    const grown = Buffer.allocUnsafe(
      Math.min(LARGEST_BUFFER_BYTES, Math.max(needed, 4 * this.buffer.length)),
    );
    this.buffer.copy(grown, 0, 0, this.buffered);
    this.buffer = grown;
    this.view = viewOf(grown);
    this.capacity = grown.length;
  }

  private writeBuffer(): void {
    this.appendToFile(this.buffer.subarray(0, this.buffered));
    this.buffered = 0;
  }

  private appendToFile(content: Buffer): void {
    try {
      // Without O_CREAT, a file that was wiped from the cache fails loudly instead of losing its head.
      const file = openSync(this.path, this.written === 0 ? 'w' : constants.O_WRONLY | constants.O_APPEND);
      try {
        appendFileSync(file, content);
      } finally {
        closeSync(file);
      }
    } catch (cause) {
      throw new TidebergError('unavailable', `Cannot write to the local cache: ${messageOf(cause)}`, {
        remedy: 'Free space under --data-dir, or point it at a larger, writable disk.',
        cause,
      });
    }
    this.written += content.length;
  }
}

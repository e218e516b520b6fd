import type { Lsn } from '../lsn.js';

const SAMPLE_BYTES = 256n * 1024n * 1024n;
/** At about this much WAL for each message, reading it again costs what a stream's system calls do. */
const SPARSE_BYTES = 1500n;

/**
 * Whether the latest WAL held few messages for us, being mostly other tables', full-page images or one open
 * transaction. SQL calls read each byte of WAL several times, and a stream reads it once but sends each message alone.
 */
export class Density {
  private sparse = false;
  private messages = 0;

  constructor(private position: Lsn) {}

  /** Takes how far the reading has come, and how many messages it has given in all. */
  isSparse({ position, messages }: { position: Lsn; messages: number }): boolean {
    const bytes = position - this.position;
    if (bytes < SAMPLE_BYTES) return this.sparse;
    this.sparse = bytes > BigInt(messages - this.messages) * SPARSE_BYTES;
    [this.position, this.messages] = [position, messages];
    return this.sparse;
  }
}

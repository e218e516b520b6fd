import type { Duplex } from 'node:stream';
import type { Client, Connection, Submittable } from 'pg';
import { releaseBuffer } from './release-buffer.js';

const HEADER_BYTES = 5;
const COPY_DATA = 0x64;
const COPY_DONE = 0x63;
const ERROR = 0x45;
const READY = 0x5a;
/**
 * The limit for messages other than data, which the driver holds in memory whole. In a COPY those are only
 * notices.
 */
const LONGEST_OTHER_MESSAGE = 16 * 1024 * 1024;
/** Postgres sends 8 kB at a time. Waiting after a small read makes the next ones large, and spares both sides. */
const SMALL_READ_BYTES = 32 * 1024;
const SMALL_READ_WAIT_MS = 1;

/**
 * Takes chunks that may begin and end anywhere. A chunk is valid only until the function returns, or until the
 * promise that it returns settles.
 */
export type ChunkConsumer = (chunk: Buffer) => void | Promise<void>;

/**
 * Runs a `COPY … TO STDOUT`, and returns its number of rows. Postgres sends a message for each row.
 * pg-copy-streams would make an object of each, while this only removes the headers between them.
 *
 * If `consume` fails, the remaining rows are read and dropped before the error is thrown, so the connection
 * stays usable.
 */
export function copyOut(client: Client, sql: string, consume: ChunkConsumer): Promise<number> {
  return new Promise((resolve, reject) => client.query(new CopyOut(sql, consume, resolve, reject)));
}

/** Splits the server's bytes into the content of CopyData messages, and all other messages whole. */
export class CopyFrames {
  ended = false;
  private partialHeader: Buffer | undefined;
  private remaining = 0;
  private inData = false;

  constructor(private readonly passOn: (bytes: Buffer) => void) {}

  /** Overwrites `chunk`. Returns its data, and what follows the end of the COPY. */
  split(chunk: Buffer): { data: Buffer; rest: Buffer } {
    const bytes = this.partialHeader ? Buffer.concat([this.partialHeader, chunk]) : chunk;
    this.partialHeader = undefined;
    let [read, written] = [0, 0];
    while (read < bytes.length) {
      if (this.remaining === 0) {
        const type = bytes[read];
        this.ended = type === COPY_DONE || type === ERROR || type === READY;
        if (this.ended) break;
        if (read + HEADER_BYTES > bytes.length) {
          this.partialHeader = Buffer.from(bytes.subarray(read));
          break;
        }
        this.inData = type === COPY_DATA;
        this.remaining = bytes.readInt32BE(read + 1) + 1;
        if (this.remaining < HEADER_BYTES || (!this.inData && this.remaining > LONGEST_OTHER_MESSAGE))
          throw new Error('Malformed message in a COPY: its length is impossible.');
        if (this.inData) {
          read += HEADER_BYTES;
          this.remaining -= HEADER_BYTES;
        }
      }
      const end = Math.min(bytes.length, read + this.remaining);
      if (this.inData) {
        bytes.copyWithin(written, read, end);
        written += end - read;
      } else {
        this.passOn(Buffer.from(bytes.subarray(read, end)));
      }
      this.remaining -= end - read;
      read = end;
    }
    return { data: bytes.subarray(0, written), rest: bytes.subarray(read) };
  }
}

class CopyOut implements Submittable {
  private rows = 0;
  private failure: { error: unknown } | undefined;
  private consuming: Promise<void> = Promise.resolve();

  constructor(
    public text: string,
    private readonly consume: ChunkConsumer,
    private readonly resolve: (rows: number) => void,
    private readonly reject: (error: unknown) => void,
  ) {}

  submit(connection: Connection): void {
    const socket = connection.stream;
    const [parser] = socket.listeners('data') as [(bytes: Buffer) => void];
    const frames = new CopyFrames(parser);
    const onData = (chunk: Buffer) => {
      try {
        take(chunk);
      } catch (error) {
        // Nothing after a broken frame can be trusted.
        socket.destroy(error as Error);
      }
    };
    const take = (chunk: Buffer) => {
      const { data, rest } = frames.split(chunk);
      const consuming = data.length > 0 ? this.deliver(data) : undefined;
      if (consuming) this.consuming = consuming;
      if (frames.ended) {
        socket.off('data', onData).on('data', parser);
        parser(rest);
      } else if (consuming) {
        void consuming.then(() => releaseBuffer(chunk)).then(this.hold(socket));
      } else {
        const small = chunk.length < SMALL_READ_BYTES && socket.readableLength === 0;
        if (small) setTimeout(this.hold(socket), SMALL_READ_WAIT_MS);
        releaseBuffer(chunk);
      }
    };
    socket.off('data', parser).on('data', onData);
    connection.query(this.text);
  }

  handleCommandComplete({ text }: { text: string }): void {
    this.rows = Number(/^COPY (\d+)$/.exec(text)?.[1] ?? this.rows);
  }

  /** The rows of other statements in the same text are of no interest. */
  handleRowDescription(): void {}
  handleDataRow(): void {}

  handleError(error: unknown): void {
    this.failure ??= { error };
    this.handleReadyForQuery();
  }

  handleReadyForQuery(): void {
    void this.consuming.then(() =>
      this.failure ? this.reject(this.failure.error) : this.resolve(this.rows),
    );
  }

  private deliver(data: Buffer): Promise<void> | undefined {
    const fail = (error: unknown) => void (this.failure ??= { error });
    try {
      return this.failure ? undefined : this.consume(data)?.catch(fail);
    } catch (error) {
      return fail(error);
    }
  }

  private hold(socket: Duplex): () => void {
    socket.pause();
    return () => socket.resume();
  }
}

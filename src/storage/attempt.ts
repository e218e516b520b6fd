import { Readable } from 'node:stream';
import type { Body, UploadContent } from './body.js';

export class Stalled extends Error {}

/** One try of a request. It is given up when no byte has moved for a while, however long it takes in all. */
export class RequestAttempt {
  private readonly controller = new AbortController();
  private readonly timer: NodeJS.Timeout;
  /** The bytes of the bodies, so far. */
  readonly moved = { sentBytes: 0, receivedBytes: 0 };
  readonly signal = this.controller.signal;

  private constructor(timeoutMs: number) {
    const stall = () => this.controller.abort(new Stalled(`no progress for ${timeoutMs} ms`));
    this.timer = setTimeout(stall, timeoutMs);
  }

  static async run<T>(
    work: (attempt: RequestAttempt) => Promise<T>,
    timeoutMs: number,
    signal: AbortSignal | undefined,
  ): Promise<T> {
    signal?.throwIfAborted();
    const attempt = new RequestAttempt(timeoutMs);
    const abandon = () => attempt.controller.abort(signal?.reason);
    signal?.addEventListener('abort', abandon);
    try {
      // The abort rejects by itself, because not every SDK call heeds a signal.
      return await new Promise<T>((resolve, reject) => {
        attempt.signal.addEventListener('abort', () => reject(attempt.signal.reason as Error));
        work(attempt).then(resolve, reject);
      });
    } catch (error) {
      attempt.controller.abort(error);
      throw error;
    } finally {
      clearTimeout(attempt.timer);
      signal?.removeEventListener('abort', abandon);
    }
  }

  async *receive(chunks: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
    for await (const chunk of this.watch(chunks)) {
      this.moved.receivedBytes += chunk.length;
      yield chunk;
    }
  }

  /** Passes chunks on, and counts each as progress. */
  private async *watch(chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): AsyncIterable<Uint8Array> {
    for await (const chunk of chunks) {
      this.signal.throwIfAborted();
      this.timer.refresh();
      yield chunk;
    }
  }

  body(content: UploadContent): Body {
    this.moved.sentBytes += content.bytes;
    const stream = () => {
      const chunks = Readable.from(this.watch(content.chunks()), { objectMode: false });
      // The SDKs pipe a body without listening for its errors, and leave it open when they fail.
      this.signal.addEventListener('abort', () => chunks.destroy());
      return chunks.on('error', (error) => this.controller.abort(error));
    };
    return { bytes: content.bytes, md5: content.md5, whole: content.whole, stream };
  }
}

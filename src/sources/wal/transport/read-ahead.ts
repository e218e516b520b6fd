import { messageOf } from '../../../errors.js';
import type { ChunkConsumer } from '../../../postgres/copy-out.js';
import type { Database } from '../../../postgres/database.js';
import { earlier, type Lsn } from '../lsn.js';
import { peek, type Stretch } from './peek.js';

export interface Reader {
  database: Database;
  signal: AbortSignal;
  /** Takes the rows of one stretch. */
  consumer(): ChunkConsumer;
  /** All rows before this position have been taken. */
  reached(end: Lsn): void;
  /** Asked before each stretch after the second. */
  mayReadFrom(start: Lsn): Promise<boolean>;
}

/** A later stretch failed before it gave a row, so it can still be read in another way. */
export class ReadAheadFailed extends Error {
  constructor(cause: unknown) {
    super(messageOf(cause), { cause });
  }
}

/** The first stretch is the shorter, so that its rows are being written while the second is still decoded. */
const FIRST_PERCENT = 40n;

/** Where the stretches of a backlog end. Any two in a row are about as long as a window. */
export function planStretches(start: Lsn, end: Lsn, windowBytes: bigint): Lsn[] {
  const first = start + (earlier(end - start, windowBytes) * FIRST_PERCENT) / 100n;
  const longest = windowBytes - (windowBytes * FIRST_PERCENT) / 100n;
  const count = (end - first + longest - 1n) / longest;
  return Array.from(
    { length: Number(count) + 1 },
    (_, index) => first + ((end - first) * BigInt(index)) / count,
  );
}

interface Reading {
  end: Lsn;
  /** Settles once it has its session. */
  seated: Promise<unknown>;
  done: Promise<void>;
}

/** A call gives no row until it has decoded them all, so another session decodes the next stretch meanwhile. */
export async function readAhead(
  source: Pick<Stretch, 'slot' | 'publications'>,
  ends: Lsn[],
  reader: Reader,
): Promise<void> {
  const abandon = new AbortController();
  const stop = () => abandon.abort(reader.signal.reason);
  const begin = (end: Lsn, before?: Reading) =>
    beginReading({ ...source, start: before?.end, end }, before, { ...reader, signal: abandon.signal });

  reader.signal.throwIfAborted();
  reader.signal.addEventListener('abort', stop);
  const first = begin(ends[0]!);
  let current = first;
  try {
    for (const end of ends.slice(1)) {
      // Or the later one could take the last session, and wait for good.
      await current.seated;
      if (current !== first && !(await reader.mayReadFrom(current.end))) break;
      const next = begin(end, current);
      await current.done;
      current = next;
    }
    await current.done;
  } finally {
    reader.signal.removeEventListener('abort', stop);
    stop();
  }
}

function beginReading(stretch: Stretch, before: Reading | undefined, reader: Reader): Reading {
  const turn = before?.done ?? Promise.resolve();
  let consume: ChunkConsumer | undefined;
  const inTurn: ChunkConsumer = (chunk) =>
    consume ? consume(chunk) : turn.then(() => (consume = reader.consumer())(chunk));

  let onSession = () => {};
  const session = new Promise<void>((resolve) => (onSession = resolve));
  const done = reader.database
    .session((client) => {
      onSession();
      return peek(client, stretch, inTurn);
    }, reader.signal)
    .finally(() => turn)
    .then(
      () => reader.reached(stretch.end),
      (error: unknown) => {
        throw before && !consume && !reader.signal.aborted ? new ReadAheadFailed(error) : error;
      },
    );
  const seated = Promise.race([session, done]);
  // A failure is met in its turn, or not at all if an earlier stretch fails.
  seated.catch(() => undefined);
  return { end: stretch.end, seated, done };
}

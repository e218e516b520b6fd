import type { Logger } from 'pino';
import type { ChunkConsumer } from '../../../postgres/copy-out.js';
import type { Database } from '../../../postgres/database.js';
import { earlier, later, type Lsn } from '../lsn.js';
import type { Slot, SlotState } from './slot.js';
import type { Link } from './control.js';
import { peek } from './peek.js';
import { PeekRows } from './peek-rows.js';
import { planStretches, readAhead, ReadAheadFailed } from './read-ahead.js';

export interface SqlOptions {
  database: Database;
  slot: Slot;
  publications: string[];
  /** How long to wait between looks at the slot. */
  pollMs(): number;
  /** Reads the slot, and throws unless it can still deliver everything. */
  checkSlot(): Promise<SlotState>;
  /** Asks for what has been read to be committed and confirmed now. */
  flush(): void;
  /** Whether to go on after a look at the slot. */
  worthwhile(slot: SlotState): boolean;
  /** It runs only to read a backlog. */
  temporary: boolean;
  log: Logger;
  signal: AbortSignal;
}

const MIB = 1024n * 1024n;
/** Each call decodes again from the slot's restart point, but keeps its whole result on the server's disk. */
const WINDOW_BYTES = 1024n * MIB;
const SMALLEST_SPLIT_WINDOW = 32n * MIB;
/** Beyond this, something holds the slot back, as a copy does, and every call pays for it. */
const MOST_UNCONFIRMED = 4n * WINDOW_BYTES;
const LONGEST_REST_MS = 60_000;
/** Or a flush interval of 0 would query an idle server without a pause. */
const SHORTEST_POLL_MS = 50;

/** One pipeline of a process at a time, or several could take the last free slots together. */
const readingAhead = new WeakSet<Database>();

/** Reads the slot through SQL functions: far faster for a backlog, and it needs no replication connection. */
export class SqlTransport {
  private lastLook = performance.now();
  /** The last window gave no message. */
  private silent = false;
  private readsAhead = true;

  constructor(
    private readonly link: Link,
    private readonly options: SqlOptions,
  ) {}

  async run(): Promise<void> {
    const { link, options } = this;
    const { router } = link;
    for (;;) {
      // Before the look, which must see all the WAL that somebody waits for.
      link.takeHurry();
      const slot = await options.checkSlot();
      if (!link.closing && !options.worthwhile(slot)) return;
      if (link.confirmed > slot.confirmed) await options.slot.advance(link.confirmed, options.signal);
      if (link.closing) return;

      const started = performance.now();
      const reread = link.confirmed < router.position;
      await this.readTowards(slot);
      if (link.closing) continue;
      const end = router.position;
      // These changes may have waited on the server ever since the last look.
      if (router.backlog) router.backlog.since = Math.min(router.backlog.since, this.lastLook);
      this.lastLook = started;
      router.onProgress();

      const behind = end < slot.flushed || options.temporary;
      if (behind) options.flush();
      const pollAt = started + Math.max(options.pollMs(), SHORTEST_POLL_MS);
      // A look repeats all that is not confirmed, as while a copy holds the slot back, so spare the server.
      const now = performance.now();
      const restedAt = reread || behind ? now + Math.min(now - started, LONGEST_REST_MS) : 0;
      await this.waitUntil(() => (link.confirmed < end ? Math.max(pollAt, restedAt) : behind ? 0 : pollAt));
    }
  }

  private async waitUntil(time: () => number): Promise<void> {
    const { link } = this;
    while (!link.closing && (link.paused || (performance.now() < time() && !link.takeHurry()))) {
      await link.alarm.sleep(link.paused ? 1000 : time() - performance.now());
    }
  }

  private async readTowards({ flushed, restart }: SlotState): Promise<void> {
    const { router } = this.link;
    // A transaction that spans windows is decoded from its start in each, so they must not be many. The restart point
    // trails by a window or two even without one, hence the half.
    const halfReread = (router.position - restart) / 2n;
    const window = this.silent ? later(WINDOW_BYTES, halfReread) : WINDOW_BYTES;
    const end = earlier(flushed, router.position + window);
    if (end <= router.position) return;
    const before = router.messages;
    const splits = end - router.position >= SMALLEST_SPLIT_WINDOW && !this.silent && !this.link.sparse;
    if (!(splits && (await this.readAheadIfHarmless(flushed)))) await this.readAlone(end);
    this.silent = router.messages === before && router.position < flushed;
  }

  private async readAlone(end: Lsn): Promise<void> {
    const { database, slot, publications, signal } = this.options;
    const stretch = { slot: slot.name, publications, end };
    await database.session((client) => peek(client, stretch, this.consumer()), signal);
    if (!this.link.closing) this.link.router.advance(end);
  }

  /** Returns whether it has read anything. A session is left for others. */
  private async readAheadIfHarmless(flushed: Lsn): Promise<boolean> {
    const { database, slot, log } = this.options;
    if (!this.readsAhead || readingAhead.has(database) || database.spareSessions() < 3) return false;
    readingAhead.add(database);
    try {
      if (!(await slot.mayBeCopied())) return false;
      await this.readInStretches(flushed);
    } catch (error) {
      if (!(error instanceof ReadAheadFailed)) throw error;
      log.info({ reason: error.message }, 'Reading the backlog without a second session');
      this.readsAhead = false;
    } finally {
      readingAhead.delete(database);
    }
    return true;
  }

  private readInStretches(flushed: Lsn): Promise<void> {
    const { link, options } = this;
    const { database, slot, publications, signal } = options;
    return readAhead(
      { slot: slot.name, publications },
      planStretches(link.router.position, flushed, WINDOW_BYTES),
      {
        database,
        signal,
        consumer: () => this.consumer(),
        reached: (end) => {
          if (link.closing) return;
          link.router.advance(end);
          if (end < flushed) options.flush();
        },
        mayReadFrom: async (start) => {
          if (link.closing || link.sparse || start - link.confirmed > MOST_UNCONFIRMED) return false;
          const state = await options.checkSlot();
          if (!options.worthwhile(state)) return false;
          if (link.confirmed > state.confirmed) await slot.advance(link.confirmed, signal);
          return !link.closing && database.spareSessions() >= 2 && slot.mayBeCopied();
        },
      },
    );
  }

  private consumer(): ChunkConsumer {
    const { link } = this;
    const { router } = link;
    const rows = new PeekRows(router);
    router.changeLsn = rows.lsn;
    const deliver: ChunkConsumer = (chunk) => {
      if (link.paused) return link.alarm.sleep(1000).then(() => deliver(chunk));
      if (!link.closing) rows.push(chunk);
    };
    return deliver;
  }
}

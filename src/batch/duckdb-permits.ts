export interface Claim {
  background: boolean;
  /** The work needs much of the budget, or more than it. Two such claims never run in one lane at the same time. */
  oversized: boolean;
  /**
   * The work ran out of memory while these claims were running. It waits for them to end, and no background work begins
   * until it has ended too.
   */
  crowdedOutBy?: Claim[];
}

// Each running statement holds one of libuv's four threads, and file I/O needs the last.
const TOTAL = 3;
const PER_LANE = 2;
/**
 * Work keeps its permit through a short wait. Otherwise all waiting work would begin at once, and all of it would hold
 * memory.
 */
const PATIENCE_MS = 250;
/**
 * Work that has barely begun holds little, and lends its permit at once. That lets the round trips of many small tables
 * overlap. An answer from the cache comes sooner, and is not worth a place in the queue.
 */
const BRIEF = { workMs: 100, patienceMs: 5, mostLent: 32 };

/**
 * Hands out the permits to run in DuckDB. Commits and background work each have a lane, and neither lane can take every
 * permit, so background work never keeps a commit waiting.
 */
export class Permits {
  private readonly running = new Set<Claim>();
  /** When each claim would have begun, had it never waited. */
  private readonly began = new WeakMap<Claim, number>();
  private brieflyLent = 0;
  private readonly waiting = new Map<Claim, () => void>();

  async acquire(claim: Claim, signal?: AbortSignal): Promise<void> {
    signal?.throwIfAborted();
    await new Promise<void>((resolve, reject) => {
      const giveUp = () => {
        this.waiting.delete(claim);
        this.admit();
        reject(signal?.reason as Error);
      };
      signal?.addEventListener('abort', giveUp, { once: true });
      this.waiting.set(claim, () => {
        signal?.removeEventListener('abort', giveUp);
        resolve();
      });
      this.admit();
    });
    if (!this.began.has(claim)) this.began.set(claim, performance.now());
  }

  release(claim: Claim): void {
    this.running.delete(claim);
    this.admit();
  }

  /** Makes running work oversized. It keeps its permit while it waits, or more work would begin and hold memory. */
  async enlarge(claim: Claim, signal?: AbortSignal): Promise<void> {
    if (claim.oversized) return;
    claim.oversized = true;
    await this.acquire(claim, signal);
  }

  /** Gives up the claim's permit while a wait drags on, and then queues for another. */
  async lend<T>(claim: Claim, waiting: Promise<T>, signal?: AbortSignal): Promise<T> {
    const workedMs = performance.now() - this.began.get(claim)!;
    const isBrief = !claim.oversized && workedMs < BRIEF.workMs && this.brieflyLent < BRIEF.mostLent;
    if (isBrief) this.brieflyLent++;
    const timer = setTimeout(() => this.release(claim), isBrief ? BRIEF.patienceMs : PATIENCE_MS);
    try {
      return await waiting;
    } finally {
      clearTimeout(timer);
      try {
        if (!this.running.has(claim)) await this.acquire(claim, signal);
      } finally {
        if (isBrief) this.brieflyLent--;
        this.began.set(claim, performance.now() - workedMs);
      }
    }
  }

  runningNow(): Claim[] {
    return [...this.running];
  }

  hasRoomFor(claim: Claim): boolean {
    if (!this.running.has(claim) && this.waitsForMemory(claim)) return false;
    const others = [...this.running].filter((other) => other !== claim);
    const lane = others.filter((other) => other.background === claim.background);
    if (others.length >= TOTAL || lane.length >= PER_LANE) return false;
    return !(claim.oversized && lane.some((other) => other.oversized));
  }

  private waitsForMemory(claim: Claim): boolean {
    if (!claim.background && !claim.crowdedOutBy) return false;
    const first = [...this.running, ...this.waiting.keys()].find((other) => other.crowdedOutBy);
    if (first !== claim) return first !== undefined;
    return claim.crowdedOutBy!.some((other) => this.running.has(other));
  }

  private admit(): void {
    for (const [claim, start] of this.waiting) {
      if (!this.hasRoomFor(claim)) continue;
      this.waiting.delete(claim);
      this.running.add(claim);
      start();
    }
  }
}

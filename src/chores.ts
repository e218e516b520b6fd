import type { Logger } from 'pino';
import { messageOf } from './errors.js';
import { inParallel } from './parallel.js';

export const CHORE_DELAY_MS = 15_000;
/** Beside a running pipeline, most of the store's connections are left to commits. */
const AT_ONCE = { running: 16, finishing: 64 };

/**
 * Work that follows a commit but need not hold it up, and of which one run serves many commits. A chore that fails
 * is tried again. A kill loses it, so whoever adds a chore must also be able to find that it is outstanding.
 */
export class Chores {
  private readonly waiting = new Map<string, () => Promise<void>>();
  private timer: NodeJS.Timeout | undefined;
  private running = Promise.resolve();
  private isAllowed = false;

  constructor(
    private readonly log: Logger,
    private readonly signal: AbortSignal,
  ) {
    signal.addEventListener('abort', () => clearTimeout(this.timer), { once: true });
  }

  /** Replaces a waiting chore of the same name. */
  add(name: string, work: () => Promise<void>): void {
    this.waiting.set(name, work);
    this.schedule();
  }

  /** Nothing runs before this call, since a pipeline must not write until it knows that it feeds the lake. */
  allow(): void {
    this.isAllowed = true;
    this.schedule();
  }

  /** Does now all that waits. */
  async finish(): Promise<void> {
    if (this.isAllowed) await this.runWaiting(AT_ONCE.finishing);
  }

  private schedule(): void {
    if (!this.isAllowed || this.waiting.size === 0 || this.signal.aborted) return;
    this.timer ??= setTimeout(() => void this.runWaiting(AT_ONCE.running), CHORE_DELAY_MS).unref();
  }

  private runWaiting(width: number): Promise<void> {
    clearTimeout(this.timer);
    this.timer = undefined;
    return (this.running = this.running.then(async () => {
      const failures: unknown[] = [];
      await inParallel([...this.waiting.keys()], width, (name) =>
        this.run(name).catch((error) => failures.push(error)),
      );
      if (failures.length === 0 || this.signal.aborted) return;
      this.log.warn(
        { chores: failures.length },
        `Could not tidy up after a commit: ${messageOf(failures[0])}`,
      );
    }));
  }

  private async run(name: string): Promise<void> {
    const work = this.waiting.get(name);
    this.waiting.delete(name);
    if (!work || this.signal.aborted) return;
    await work().catch((error: unknown) => {
      if (!this.waiting.has(name)) this.add(name, work);
      throw error;
    });
  }
}

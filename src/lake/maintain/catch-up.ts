import { BACKLOG_STEP_BYTES } from '../../batch/batch.js';

const START_UP_MS = 60_000;
/** A commit this large is taken for a step of a backlog, which others will follow. */
const SMALLEST_STEP_BYTES = BACKLOG_STEP_BYTES / 3;
const STEPS_APART_MS = 30_000;
/**
 * Large compactions are put off for at most this long, since a pipeline that never catches up needs them all the more.
 */
const LONGEST_MS = 5 * 60_000;

/** Guesses until when a pipeline is copying or catching up, and so has no processor time to spare. */
export class CatchUp {
  endsAt: number;
  private firstStepAt = -Infinity;
  private lastStepAt = -Infinity;

  constructor(startedAt: number) {
    this.endsAt = startedAt + START_UP_MS;
  }

  noteCommit(bytes: number, now: number): void {
    if (bytes < SMALLEST_STEP_BYTES) return;
    if (now - this.lastStepAt > STEPS_APART_MS) this.firstStepAt = now;
    this.lastStepAt = now;
    this.endsAt = Math.max(this.endsAt, Math.min(now + STEPS_APART_MS, this.firstStepAt + LONGEST_MS));
  }
}

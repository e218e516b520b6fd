import { pino } from 'pino';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { CHORE_DELAY_MS, Chores } from '../../src/chores.js';

let run: AbortController;
let chores: Chores;
let done: string[];
const noting = (what: string) => () => Promise.resolve(void done.push(what));

beforeEach(() => {
  vi.useFakeTimers();
  run = new AbortController();
  [chores, done] = [new Chores(pino({ enabled: false }), run.signal), []];
});
afterEach(() => void vi.useRealTimers());

test('nothing runs before it is allowed, or after the run was aborted', async () => {
  chores.add('a', noting('a'));
  await vi.advanceTimersByTimeAsync(2 * CHORE_DELAY_MS);
  await chores.finish();
  chores.allow();
  run.abort();
  await vi.advanceTimersByTimeAsync(2 * CHORE_DELAY_MS);
  await chores.finish();
  expect(done).toEqual([]);
});

test('the last chore of a name runs, however often it is added, and one that fails is tried again', async () => {
  chores.allow();
  chores.add('flaky', vi.fn(noting('flaky')).mockRejectedValueOnce(new Error('down')));
  for (const commit of ['first', 'second', 'third']) {
    chores.add('hint', noting(commit));
    await vi.advanceTimersByTimeAsync(CHORE_DELAY_MS / 3);
  }
  expect(done).toEqual(['third']);
  await vi.advanceTimersByTimeAsync(CHORE_DELAY_MS);
  expect(done).toEqual(['third', 'flaky']);
});

import { afterEach, expect, test, vi } from 'vitest';
import { backoffMs, nextBackoffMs } from '../../src/backoff.js';

afterEach(() => vi.restoreAllMocks());

test.each([
  [{ firstMs: 100, longestMs: 500 }, [100, 200, 400, 500, 500]],
  [{ firstMs: 100, longestMs: 500, factor: 5 }, [100, 500, 500, 500, 500]],
  [{ firstMs: 100, longestMs: 50 }, [50, 50, 50, 50, 50]],
])('the delay grows from the first to the longest under %o', (backoff, delays) => {
  expect([1, 2, 3, 4, 5000].map((failures) => backoffMs(backoff, failures))).toEqual(delays);
});

test('jitter only ever shortens a delay', () => {
  vi.spyOn(Math, 'random').mockReturnValueOnce(0).mockReturnValueOnce(0.5);
  const backoff = { firstMs: 100, longestMs: 400, jitter: 0.5 };
  expect([backoffMs(backoff, 9), backoffMs(backoff, 9)]).toEqual([400, 300]);
});

test('a delay that has shrunk grows again from where it is', () => {
  const delays = [0, 5, 30, 900].map((ms) => nextBackoffMs({ firstMs: 20, longestMs: 1000 }, ms));
  expect(delays).toEqual([20, 20, 60, 1000]);
});

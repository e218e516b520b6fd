import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Entries, probe } from '../../src/lake/merge/position-index.js';
import { tempDir } from '../support/cleanup.js';

/** Spreads a number's bits over the four words of a digest, with the highest bit of each in use. */
function entriesOf(numbers) {
  const words = numbers.flatMap((n, index) => [
    n << 28,
    (n >> 4) << 28,
    (n >> 8) << 28,
    (n >> 12) << 24,
    index,
  ]);
  return new Uint8Array(Uint32Array.from(words).buffer);
}

/** Ascending numbers with gaps of up to `widest`, which repeat if `narrowest` is 0. */
const ascending = (narrowest, most) =>
  fc
    .record({
      start: fc.nat(3000),
      count: fc.oneof(fc.integer({ min: 1, max: 300 }), fc.integer({ min: 1, max: most })),
      widest: fc.constantFrom(0, 1, 3, 40, 2000),
      random: fc.infiniteStream(fc.noBias(fc.nat())),
    })
    .map(({ start, count, widest, random }) => {
      let next = start;
      const numbers = Array.from(
        { length: count },
        () => (next += narrowest + (random.next().value % (widest + 1))),
      );
      return numbers.filter((n) => n < 2 ** 20);
    });

test('a probe finds every position of every key, however dense or repeated either side is', async () => {
  const folder = tempDir();
  let files = 0;
  await fc.assert(
    fc.asyncProperty(ascending(0, 20_000), ascending(1, 4000), async (stored, keys) => {
      const path = join(folder, String(files++));
      writeFileSync(path, entriesOf(stored));
      const wanted = new Map(keys.map((n, index) => [n, index]));
      const expected = stored.flatMap((n, position) => (wanted.has(n) ? [wanted.get(n), position] : []));
      expect((await probe(path, stored.length, new Entries(entriesOf(keys)))).join()).toBe(expected.join());
    }),
    { numRuns: 200 },
  );
});

import fc from 'fast-check';
import { expect } from 'vitest';
import { fuzzOptions } from './settings.js';

/** `FUZZ_RUNS` is the number of runs of a quick property. One that costs `cost` times as much gets fewer. */
export function runs(cost = 1) {
  const { seed, numRuns } = fuzzOptions(1000);
  return { seed, numRuns: Math.ceil(numRuns / cost) };
}

/** Lengths and counts at their limits, as fixed-width numbers and as varints. */
const EXTREMES = ['00', '01', '7f', 'ffff', 'ffffffff', 'ffffff7f', 'feffffff0f', 'feffffffffffffffff01'];

const splice = fc.record({
  at: fc.noBias(fc.nat()),
  removed: fc.nat(4),
  overwrites: fc.boolean(),
  inserted: fc.oneof(
    fc.uint8Array({ maxLength: 3 }),
    fc.constantFrom(...EXTREMES).map((hex) => Buffer.from(hex, 'hex')),
  ),
});

/** Functions that overwrite, insert or remove bytes in a few places, or cut the end off. */
export const damage: fc.Arbitrary<(intact: Buffer) => Buffer> = fc.oneof(
  {
    weight: 1,
    arbitrary: fc.noBias(fc.nat()).map((at) => (bytes: Buffer) => bytes.subarray(0, at % bytes.length)),
  },
  {
    weight: 5,
    arbitrary: fc.array(splice, { minLength: 1, maxLength: 3 }).map(
      (splices) => (intact: Buffer) =>
        splices.reduce((bytes, { at, removed, overwrites, inserted }) => {
          const start = at % bytes.length;
          const end = start + (overwrites ? inserted.length : removed);
          return Buffer.concat([bytes.subarray(0, start), inserted, bytes.subarray(end)]);
        }, intact),
    ),
  },
);

const MOST_ALLOCATED = 32 * 1024 * 1024;

/** Damage may go unnoticed. Otherwise it must get one of our own messages, and never a large buffer. */
export function expectReadOrRefused(read: () => unknown, message: RegExp): void {
  const before = process.memoryUsage().arrayBuffers;
  try {
    read();
  } catch (error) {
    expect((error as Error).message).toMatch(message);
  }
  expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(MOST_ALLOCATED);
}

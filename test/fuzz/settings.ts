/** A short run from a fixed seed, unless `FUZZ_RUNS` and `FUZZ_SEED` ask for another. */
export const fuzzOptions = (usualRuns: number) => ({
  seed: Number(process.env.FUZZ_SEED ?? 1),
  numRuns: Number(process.env.FUZZ_RUNS ?? usualRuns),
});

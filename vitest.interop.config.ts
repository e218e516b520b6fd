import { defineConfig } from 'vitest/config';

/** These take the longest to install or run, so `--mode short` leaves them out. */
const LONG = [
  'catalogs/hive',
  'far-store',
  'huge-transaction',
  'package',
  'pgbench',
  'store-pipelines',
  'stores',
  'thinning',
  'upkeep-stores',
].map((name) => `test/interop/${name}.test.ts`);

export default defineConfig(({ mode }) => ({
  test: {
    include: ['test/interop/**/*.test.ts'],
    exclude: mode === 'short' ? LONG : [],
    globalSetup: ['test/support/run-setup.ts'],
    setupFiles: ['test/support/file-setup.ts'],
    maxWorkers: process.env.VITEST_MAX_WORKERS ?? 2,
    // The first test to need a tool installs it.
    testTimeout: 900_000,
    hookTimeout: 900_000,
  },
}));

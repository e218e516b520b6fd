import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { tempDir } from './cleanup.js';
import { installOnce, runProgram } from './install-once.js';
import { TestProcess } from './process.js';
import { CACHE_DIR, PROJECT_DIR } from './project.js';

export const FIRST_RELEASE = '93525de42f85b1e2c5c4ffd870dbe99fdff12daa';

/** Builds an earlier commit with the dependencies that it locked. Returns a way to start its command. */
export async function buildRelease(commit: string) {
  const home = await installOnce(join(CACHE_DIR, `release-${commit.slice(0, 7)}`), async (dir) => {
    await checkOut(commit, dir);
    const flags = ['--include=dev', '--ignore-scripts', '--prefer-offline', '--no-audit', '--no-fund'];
    await runProgram('npm', ['ci', ...flags], { cwd: dir });
    await runProgram(process.execPath, ['scripts/build.mjs'], { cwd: dir });
  });
  return (args: string[], { db, dataDir = tempDir() }: { db: { url: string }; dataDir?: string }) =>
    new TestProcess(process.execPath, [join(home, 'dist/src/cli/main.js'), ...args], {
      env: {
        TIDEBERG_POSTGRES_URL: db.url,
        TIDEBERG_DATA_DIR: dataDir,
        TIDEBERG_METRICS_ADDR: '127.0.0.1:0',
      },
    });
}

async function checkOut(commit: string, dir: string): Promise<void> {
  const archive = join(dir, 'source.tar');
  try {
    await runProgram('git', ['archive', '--output', archive, commit], { cwd: PROJECT_DIR });
  } catch (cause) {
    throw new Error(
      `This checkout lacks commit ${commit}, which the test builds. In a shallow clone, run \`git fetch --unshallow\`.`,
      { cause },
    );
  }
  await runProgram('tar', ['--extract', '--file', archive], { cwd: dir });
  await rm(archive);
}

import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { CacheFolder } from '../../src/relay/cache-folder.js';
import { defer, tempDir } from '../support/cleanup.js';
import { eventually } from '../support/wait-for.js';

test('the spill files of dead processes are removed, and those of live ones kept', async () => {
  const dataDir = tempDir();
  const first = new CacheFolder(dataDir);
  await first.remove();
  const spillsOf = (pid: number) =>
    join(dataDir, basename(first.path).replace(`-${process.pid}-`, `-${pid}-`), 'spill');
  const [dead, live] = [spillsOf(spawnSync(process.execPath, ['-v']).pid), spillsOf(process.ppid)];
  for (const folder of [dead, live]) mkdirSync(folder, { recursive: true });

  const cache = new CacheFolder(dataDir);
  defer(() => cache.remove());
  await eventually(async () => expect([existsSync(dead), existsSync(live)]).toEqual([false, true]));
});

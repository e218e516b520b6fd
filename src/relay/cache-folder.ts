import { createHash, randomBytes } from 'node:crypto';
import { mkdirSync, readlinkSync } from 'node:fs';
import { readdir, rm, stat, utimes } from 'node:fs/promises';
import { homedir, hostname, tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { codeOf, messageOf, TidebergError } from '../errors.js';

const TOUCH_MS = 60_000;
const ABANDONED_MS = 15 * TOUCH_MS;
const NAME = /^process-([0-9a-f]{8})-(\d+)-[0-9a-f]{8}$/;

/**
 * A folder of the cache that this process has to itself. It starts empty, so nothing that another process
 * left half written is ever read, and any number of processes can share one `--data-dir`.
 */
export class CacheFolder {
  readonly path: string;
  private readonly root: string;
  private readonly machine = machineId();
  private readonly timer: NodeJS.Timeout;

  constructor(dataDir: string | undefined) {
    const name = `process-${this.machine}-${process.pid}-${randomBytes(4).toString('hex')}`;
    this.root = createUnder(dataDir ? [resolve(dataDir)] : defaultRoots(), name);
    this.path = join(this.root, name);
    const touchAndCleanUp = () => void this.touchAndCleanUp().catch(() => undefined);
    this.timer = setInterval(touchAndCleanUp, TOUCH_MS).unref();
    touchAndCleanUp();
  }

  async remove(): Promise<void> {
    clearInterval(this.timer);
    await removeFolder(this.path);
  }

  /** Shows that this folder is in use, and removes those whose process is gone. */
  private async touchAndCleanUp(): Promise<void> {
    await utimes(this.path, new Date(), new Date());
    for (const name of await readdir(this.root)) {
      const [, machine, pid] = NAME.exec(name) ?? [];
      if (!machine) continue;
      const path = join(this.root, name);
      const dead = machine === this.machine && !isRunning(Number(pid));
      if (dead || Date.now() - (await stat(path)).mtimeMs > ABANDONED_MS) await removeFolder(path);
    }
  }
}

/** It never fails. What cannot be removed now is removed later, with the whole folder of this process. */
export function removeFolder(path: string): Promise<void> {
  return rm(path, { recursive: true, force: true, maxRetries: 2 }).catch(() => undefined);
}

function defaultRoots(): string[] {
  const cache = process.env.XDG_CACHE_HOME || join(homedir(), '.cache');
  return [join(cache, 'tideberg'), join(tmpdir(), `tideberg-${process.getuid?.() ?? 0}`)];
}

function createUnder(roots: string[], name: string): string {
  let cause: unknown;
  for (const root of roots) {
    try {
      mkdirSync(root, { recursive: true });
      mkdirSync(join(root, name), { mode: 0o700 });
      return root;
    } catch (error) {
      cause ??= error;
    }
  }
  throw new TidebergError('config', `Cannot write to the cache folder ${roots[0]}: ${messageOf(cause)}`, {
    remedy: 'Name a writable folder with --data-dir.',
    cause,
  });
}

/** Process ids mean something only within one host and one container. */
function machineId(): string {
  const hash = createHash('sha256').update(hostname());
  try {
    hash.update(readlinkSync('/proc/self/ns/pid'));
  } catch {
    // Only Linux has such namespaces.
  }
  return hash.digest('hex').slice(0, 8);
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) !== 'ESRCH';
  }
}

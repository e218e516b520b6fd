import { createHash, randomUUID } from 'node:crypto';
import { mkdirSync, renameSync, utimesSync } from 'node:fs';
import { readdir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Store } from '../../storage/store.js';

const KEPT_BYTES = 1024 * 1024 * 1024;
/** A file that was fetched this recently may still be read by a running statement. */
const IN_USE_MS = 10 * 60_000;
const TRIM_EVERY_MS = 10_000;

/** A name for the local cache that stands for a URL or any other text. */
export function cacheName(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 32);
}

/**
 * Local copies of remote files, which DuckDB cannot read in place. A table's files never change, so a copy is never out
 * of date. Calls that touch no content are synchronous, as a trip through the thread pool costs many times more.
 */
export class FileCache {
  private readonly copies: string;
  private readonly scratch: string;
  private trimmedAt = 0;

  constructor(readonly folder: string) {
    this.copies = join(folder, 'files');
    this.scratch = join(folder, 'scratch');
  }

  async fetch(store: Store, url: string): Promise<string> {
    const inPlace = store.localPath(url);
    if (inPlace) return inPlace;
    const path = join(this.copies, cacheName(url));
    const now = new Date();
    try {
      utimesSync(path, now, now);
    } catch {
      await this.makeRoom();
      await store.download(url, path);
    }
    return path;
  }

  /** Takes over a file that was just uploaded, as the next look-up or compaction is likely to read it. */
  async keep(url: string, localPath: string): Promise<void> {
    await this.makeRoom();
    const idle = new Date(Date.now() - IN_USE_MS);
    utimesSync(localPath, idle, idle);
    renameSync(localPath, join(this.copies, cacheName(url)));
  }

  scratchPath(): Promise<string> {
    // The folder is made every time, because the cache may be wiped under a running relay.
    mkdirSync(this.scratch, { recursive: true });
    return Promise.resolve(join(this.scratch, randomUUID()));
  }

  /** Runs work with a path for a temporary file, which is removed afterwards. */
  async withScratchFile<T>(work: (path: string) => Promise<T>): Promise<T> {
    const path = await this.scratchPath();
    try {
      return await work(path);
    } finally {
      await rm(path, { force: true });
    }
  }

  private async makeRoom(): Promise<void> {
    mkdirSync(this.copies, { recursive: true });
    if (Date.now() - this.trimmedAt < TRIM_EVERY_MS) return;
    this.trimmedAt = Date.now();
    const files = [];
    for (const name of await readdir(this.copies)) {
      const path = join(this.copies, name);
      const found = await stat(path).catch(() => undefined);
      if (found) files.push({ path, bytes: found.size, idleMs: Date.now() - found.mtimeMs });
    }
    let total = 0;
    for (const file of files.sort((a, b) => a.idleMs - b.idleMs)) {
      total += file.bytes;
      const stale = file.idleMs > 6 * IN_USE_MS;
      if (stale || (total > KEPT_BYTES && file.idleMs >= IN_USE_MS)) await rm(file.path, { force: true });
    }
  }
}

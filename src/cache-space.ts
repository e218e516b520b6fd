import { rmSync } from 'node:fs';
import { sep } from 'node:path';

const MIB = 1024 * 1024;
const DEFAULT_CACHE_MB = 4096;
/** A smaller file counts as this much, which bounds the number of files and the memory for their list. */
const LEAST_BYTES = 64 * 1024;
/** A copy is soon fetched again, and an index takes work. So copies go first, until they are down to this share. */
const COPIES_SHARE = 1 / 4;
const COPIES_LAST_MS = 60 * 60_000;
/** A reader without `Pins` does not say when it is done, so its files stay for this long. */
const ASSUMED_USE_MS = 10 * 60_000;

export type CachedKind = 'copy' | 'index';

interface CachedFile {
  bytes: number;
  readers: number;
  usedAt: number;
  keptUntil: number;
}

/** The cached files that some work is reading. They stay until it releases them. */
export class Pins {
  private readonly held = new Map<CachedFile, CacheSpace>();

  add(file: CachedFile, space: CacheSpace): void {
    if (!this.held.has(file)) file.readers++;
    this.held.set(file, space);
  }

  release(): void {
    for (const file of this.held.keys()) file.readers--;
    for (const space of new Set(this.held.values())) space.trim();
    this.held.clear();
  }
}

/** The files of one kind, the least recently used first. */
class Shelf {
  readonly files = new Map<string, CachedFile>();
  bytes = 0;

  put(path: string, file: CachedFile): void {
    this.files.set(path, file);
    this.bytes += file.bytes;
  }

  take(path: string): CachedFile | undefined {
    const file = this.files.get(path);
    this.files.delete(path);
    this.bytes -= file?.bytes ?? 0;
    return file;
  }

  evictWhile(mustGo: (file: CachedFile) => boolean): void {
    for (const [path, file] of this.files) {
      if (!mustGo(file)) return;
      if (file.readers > 0 || file.keptUntil > Date.now()) continue;
      this.take(path);
      removeFile(path);
    }
  }
}

/**
 * Keeps the local files that can be had again within a number of bytes, which only files that are being read may
 * exceed. All is synchronous, so no file is removed between the moment that it is pinned and its use.
 */
export class CacheSpace {
  private static readonly byFolder = new Map<string, CacheSpace>();
  private static readonly elsewhere = new CacheSpace(DEFAULT_CACHE_MB * MIB);
  private readonly shelves = { copy: new Shelf(), index: new Shelf() };

  private constructor(readonly mostBytes: number) {}

  /** Makes all the caches in a folder share one bound, until the function that it returns is called. */
  static limit(folder: string, megabytes = DEFAULT_CACHE_MB): () => void {
    CacheSpace.byFolder.set(folder, new CacheSpace(megabytes * MIB));
    return () => CacheSpace.byFolder.delete(folder);
  }

  static of(folder: string): CacheSpace {
    for (const [root, space] of CacheSpace.byFolder) if ((folder + sep).startsWith(root + sep)) return space;
    return CacheSpace.elsewhere;
  }

  /** Notes that a file is about to be read, and makes room for it if it is yet to be made. */
  use(kind: CachedKind, path: string, bytes: number, pins: Pins | undefined): void {
    const file = this.note(kind, path, bytes);
    if (pins) pins.add(file, this);
    else file.keptUntil = file.usedAt + ASSUMED_USE_MS;
    this.trim();
  }

  /** Notes a file that nothing reads yet. */
  keep(kind: CachedKind, path: string, bytes: number): void {
    this.note(kind, path, bytes);
    this.trim();
  }

  remove(kind: CachedKind, path: string): void {
    this.shelves[kind].take(path);
    removeFile(path);
  }

  trim(): void {
    const { copy, index } = this.shelves;
    const isFull = () => copy.bytes + index.bytes > this.mostBytes;
    copy.evictWhile(({ usedAt }) => Date.now() - usedAt > COPIES_LAST_MS);
    copy.evictWhile(() => isFull() && copy.bytes > this.mostBytes * COPIES_SHARE);
    index.evictWhile(isFull);
    copy.evictWhile(isFull);
  }

  private note(kind: CachedKind, path: string, bytes: number): CachedFile {
    const file = this.shelves[kind].take(path) ?? { bytes: 0, readers: 0, usedAt: 0, keptUntil: 0 };
    file.bytes = Math.max(LEAST_BYTES, bytes);
    file.usedAt = Date.now();
    this.shelves[kind].put(path, file);
    return file;
  }
}

function removeFile(path: string): void {
  try {
    rmSync(path, { force: true });
  } catch {
    // It may be another pipeline's file, and must not fail this one's work. It goes with the process's folder.
  }
}

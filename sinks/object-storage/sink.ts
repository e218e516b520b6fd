/**
 * Plain files have no commit in which to keep a position, so Postgres keeps it, and moves it after the upload.
 * What prevents duplicates is that a file's name and rows follow from the batch alone, and that a batch which
 * failed comes again unchanged. A retry, or a former owner that wakes late, only writes the same file again.
 */
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { type SourceTable, START_POSITION, type TableBatch } from '../../src/batch/batch.js';
import type { CommitOutcome, OpenedTable, Sink, SinkContext } from '../../src/batch/sink.js';
import { demandOf } from '../../src/batch/spool-reader.js';
import { hasKind, TidebergError } from '../../src/errors.js';
import { inParallel } from '../../src/parallel.js';
import { openStore } from '../../src/storage/open.js';
import type { Store } from '../../src/storage/store.js';
import { bucketUrl, type ObjectStorageConfig } from './config.js';
import { fileName, parseFileName, prefixOf } from './file-names.js';
import { fileFormat, type FileFormat } from './formats.js';
import { type FolderRange, Messages } from './messages.js';

const PARALLEL_TRANSFERS = 8;
const SETTINGS_FOR_TABLES = ['key', 'column_types', 'exclude_columns', 'partition_by', 'sort_by'] as const;

export class ObjectStorageSink implements Sink {
  private readonly bucket: string;
  private readonly format: FileFormat;
  private readonly store: Store;
  /**
   * A pipeline that was deleted and saved again starts from its first message, and may find files that it wrote before.
   */
  private mayMeetOldFiles = false;

  constructor(
    private readonly config: ObjectStorageConfig,
    private readonly context: SinkContext,
  ) {
    this.bucket = bucketUrl(config);
    this.format = fileFormat(config);
    this.store = openStore(config, { signal: context.signal });
  }

  async open({ name, settings }: SourceTable): Promise<OpenedTable> {
    const unsupported: string[] = SETTINGS_FOR_TABLES.filter((key) => settings[key] !== undefined);
    if (settings.mode !== 'append') unsupported.push('mode');
    if (settings.wire_format !== 'native') unsupported.push('wire_format');
    if (unsupported.length > 0) {
      throw new TidebergError(
        'config',
        `The object_storage sink does not support ${unsupported.join(', ')}`,
        {
          remedy: 'It writes messages as they are. Remove those keys, or use the iceberg sink.',
        },
      );
    }
    const position = await this.context.storedPosition();
    this.mayMeetOldFiles = position === undefined || position === START_POSITION;
    return {
      checkpoint: position === undefined ? undefined : { position },
      destination: this.bucket + prefixOf(this.config.prefix, name),
    };
  }

  claim(table: SourceTable): Promise<OpenedTable> {
    return this.open(table);
  }

  recreate(table: SourceTable): Promise<OpenedTable> {
    return this.open(table);
  }

  async commit(batches: TableBatch[]): Promise<CommitOutcome[]> {
    await mkdir(this.context.cacheDir, { recursive: true });
    for (const batch of batches.filter(({ spools }) => spools.some((spool) => spool.lines > 0))) {
      const scratch = await mkdtemp(join(this.context.cacheDir, 'files-'));
      try {
        const stored = await this.fetchStored(batch, scratch);
        const files = await this.writeFiles(batch, stored, scratch);
        await this.context.fence();
        await inParallel(files, PARALLEL_TRANSFERS, ({ url, path }) => this.store.upload(url, path));
      } finally {
        await rm(scratch, { recursive: true, force: true });
      }
    }
    return batches.map(() => ({ committed: true, rescuedValues: 0 }));
  }

  stage(): Promise<never> {
    return Promise.reject(new TidebergError('config', 'The object_storage sink takes outboxes only'));
  }

  stageChanges(): Promise<never> {
    return this.stage();
  }

  discard(): Promise<never> {
    return this.stage();
  }

  /** Files that were written are never rewritten. */
  backfillOf(): undefined {
    return undefined;
  }

  close(): Promise<void> {
    return Promise.resolve(this.store.close());
  }

  private withMessages<T>(
    { spools, table }: TableBatch,
    work: (messages: Messages) => Promise<T>,
  ): Promise<T> {
    const prefix = prefixOf(this.config.prefix, table.name);
    return this.context.engine.run(async (duck) => work(await Messages.load(duck, spools, prefix)), {
      signal: this.context.signal,
      repeatable: true,
      ...demandOf(spools),
    });
  }

  private writeFiles(batch: TableBatch, stored: string[], scratch: string) {
    return this.withMessages(batch, async (messages) => {
      for (const path of stored) await messages.leaveOutThoseIn(path, demandOf(batch.spools).longestLine);
      const files = [];
      for (const file of await messages.plan(this.context.maxRecordsPerFile)) {
        const name = fileName(batch.table.name, file, file.digest, this.format.extension);
        await messages.write(file, this.format, join(scratch, name));
        files.push({ url: `${this.bucket}${file.folder}/${name}`, path: join(scratch, name) });
      }
      return files;
    });
  }

  private async fetchStored(batch: TableBatch, scratch: string): Promise<string[]> {
    if (!batch.redelivery && !this.mayMeetOldFiles) return [];
    const stored = await this.fetchOverlapping(batch, scratch).catch((error: unknown) => {
      // A new pipeline must work even if its credentials may write files but not list or read them.
      if (!batch.redelivery && hasKind(error, 'denied')) return [];
      throw error;
    });
    this.mayMeetOldFiles &&= stored.length > 0;
    return stored;
  }

  /** Downloads the files that may already hold some of the batch's messages. */
  private async fetchOverlapping(batch: TableBatch, scratch: string): Promise<string[]> {
    const folders: FolderRange[] = await this.withMessages(batch, (messages) => messages.folders());
    const found: { url: string; path: string }[] = [];
    for (const { folder, firstId, lastId } of folders) {
      const folderUrl = `${this.bucket}${folder}/`;
      for await (const { url } of this.store.list(folderUrl)) {
        const file = parseFileName(batch.table.name, url.slice(folderUrl.length));
        if (!file || file.lastId < firstId || file.firstId > lastId) continue;
        found.push({ url, path: join(scratch, `stored-${found.length}.${file.extension}`) });
      }
    }
    await inParallel(found, PARALLEL_TRANSFERS, ({ url, path }) => this.store.download(url, path));
    return found.map(({ path }) => path);
  }
}

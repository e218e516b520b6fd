import { mkdtemp } from 'node:fs/promises';
import { join } from 'node:path';
import type { DuckDBConnection } from '@duckdb/node-api';
import type { SourceTable } from '../../src/batch/batch.js';
import { fileList } from '../../src/batch/duckdb-sql.js';
import type { Shape } from '../../src/batch/shape.js';
import { hasKind, messageOf } from '../../src/errors.js';
import { inParallel } from '../../src/parallel.js';
import { openStore } from '../../src/storage/open.js';
import type { Store } from '../../src/storage/store.js';
import type {
  ComparedColumn,
  ComparedTable,
  Incomparable,
  LakeReader,
} from '../../src/verify/lake-reader.js';
import { withoutRepeatNumber } from '../../src/verify/row-forms.js';
import { bucketUrl, type ObjectStorageConfig } from './config.js';
import { fixedPartOf, isFolderOf, parseFileName, prefixOf } from './file-names.js';

const PARALLEL_DOWNLOADS = 8;
const USUAL_LINE_BYTES = 2 ** 24;
const MOST_LINE_BYTES = 2 ** 30;

// A line is taken apart as text, because parsing a payload would round its numbers. Postgres prints a space
// after each comma of a jsonb, so the separators below occur in no payload.
const LINE =
  '^\\{"dedup_key":(".*?"),"outbox_id":(\\d+),"op":(null|".*?"),"payload":(.*),"headers":(.*),"created_at":"(.*)"\\}$';

/** Reads an outbox's files for `verify`. */
export class MessageFilesReader implements LakeReader {
  private readonly store: Store;
  /** The local path of each file that was fetched, by its URL. */
  private readonly paths = new Map<string, string>();

  constructor(
    private readonly config: ObjectStorageConfig,
    private readonly context: { scratchDir: string; signal: AbortSignal },
  ) {
    this.store = openStore(config, { signal: context.signal });
  }

  async open({ name }: SourceTable, shape: Shape): Promise<ComparedTable | Incomparable> {
    const prefix = prefixOf(this.config.prefix, name);
    const destination = bucketUrl(this.config) + prefix;
    try {
      const files = await this.fetchFiles(name, prefix);
      const paths = files.map(({ url }) => this.paths.get(url)!);
      return {
        destination,
        columns: shape.columns.map(({ id, name }) => ({ id, isPostgresText: true, ...compared(name) })),
        rows: files.reduce((sum, { ids }) => sum + ids, 0),
        files: files.map(({ url }) => url),
        scan: async (duck) => scanSql(paths, await longestLineIn(duck, paths)),
      };
    } catch (error) {
      if (!hasKind(error, 'denied')) throw error;
      return { destination, status: 'skipped', reason: "The pipeline's credentials may not read its files." };
    }
  }

  close(): void {
    this.store.close();
  }

  private async fetchFiles(outbox: string, prefix: string) {
    const bucket = bucketUrl(this.config);
    const files = [];
    for await (const { url } of this.store.list(`${bucket}${fixedPartOf(prefix)}/`)) {
      const slash = url.lastIndexOf('/');
      const parsed = parseFileName(outbox, url.slice(slash + 1));
      if (parsed && isFolderOf(prefix, url.slice(bucket.length, slash)))
        files.push({ url, extension: parsed.extension, ids: Number(parsed.lastId - parsed.firstId) + 1 });
    }
    const scratch = await mkdtemp(join(this.context.scratchDir, 'files-'));
    const fresh = [...files.entries()].filter(([, { url }]) => !this.paths.has(url));
    await inParallel(fresh, PARALLEL_DOWNLOADS, async ([index, { url, extension }]) => {
      const inPlace = this.store.localPath(url);
      const path = inPlace ?? join(scratch, `${index}.${extension}`);
      if (!inPlace) await this.store.download(url, path);
      this.paths.set(url, path);
    });
    return files;
  }
}

function compared(name: string): Pick<ComparedColumn, 'stored' | 'expected'> {
  const both = (form: (text: string) => string) => ({ stored: form(name), expected: form });
  if (name === 'dedup_key') return both(withoutRepeatNumber);
  if (name === 'created_at') return both((text) => `TRY_CAST(${text} AS TIMESTAMPTZ)::VARCHAR`);
  // A line cannot tell JSON's null from SQL's.
  if (name === 'payload' || name === 'headers') return both((text) => `coalesce(${text}, 'null')`);
  return both((text) => `${text}::VARCHAR`);
}

/** DuckDB sets aside memory for the longest line that it is told to expect, so the bound is raised only on need. */
async function longestLineIn(duck: DuckDBConnection, paths: string[]): Promise<number> {
  const lines = paths.filter((path) => !path.endsWith('.parquet'));
  for (let bytes = USUAL_LINE_BYTES; ; bytes *= 4) {
    if (lines.length === 0) return bytes;
    try {
      await duck.run(
        `SELECT count(*) FROM read_ndjson_objects(${fileList(lines)}, maximum_object_size = ${bytes})`,
      );
      return bytes;
    } catch (error) {
      if (!messageOf(error).includes('maximum_object_size') || bytes >= MOST_LINE_BYTES) throw error;
    }
  }
}

/** A pipeline's format may have changed, so both kinds of file are read. */
function scanSql(paths: string[], longestLine: number): string {
  const scans = [
    `SELECT 0 AS file, '' AS dedup_key, '' AS outbox_id, '' AS op, '' AS payload, '' AS headers, '' AS created_at WHERE false`,
  ];
  for (const isParquet of [true, false]) {
    const places = [...paths.keys()].filter((index) => paths[index]!.endsWith('.parquet') === isParquet);
    if (places.length === 0) continue;
    const file = `[${places.join(', ')}][file_index::BIGINT + 1] AS file`;
    const files = `${fileList(places.map((index) => paths[index]!))}, hive_partitioning = false`;
    scans.push(
      isParquet
        ? `SELECT ${file}, dedup_key, outbox_id::VARCHAR, op, payload, headers, created_at::VARCHAR FROM read_parquet(${files})`
        : `SELECT file, try(part.dedup_key ->> '$'), nullif(part.outbox_id, ''), try(part.op ->> '$'),
             part.payload, part.headers, part.created_at
           FROM (SELECT ${file},
                   regexp_extract(json::VARCHAR, '${LINE}',
                     ['dedup_key', 'outbox_id', 'op', 'payload', 'headers', 'created_at']) AS part
                 FROM read_ndjson_objects(${files}, maximum_object_size = ${longestLine}))`,
    );
  }
  return `(${scans.join(' UNION ALL ')})`;
}

// Reads the built-in catalog with the product's own reader, which needs only Node. Outside engines are in outside/.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DuckDBInstance } from '@duckdb/node-api';
import { parseMetadata } from '../../sinks/iceberg/format/metadata-json.js';
import type { TableMetadata } from '../../sinks/iceberg/format/metadata.js';
import { FileCache } from '../../src/lake/work/file-cache.js';
import type { StoreConfig } from '../../src/storage/config.js';
import { openStore } from '../../src/storage/open.js';
import { type CompareOptions, expectSameAsPostgres } from './compare.js';
import { scanSnapshot } from './iceberg.js';
import type { Login } from './postgres.js';
import { type Relation, type Row, rowsOf } from './relation.js';

export interface LakeOptions {
  /** For a warehouse that is not local. */
  store?: StoreConfig;
}

/** `table` is the Iceberg table's `namespace.name`, without quotes. */
export async function lakeMetadata(
  db: Login,
  table: string,
  options: LakeOptions = {},
): Promise<TableMetadata> {
  const location = await db.value<string | undefined>(
    "SELECT metadata_location FROM tide.iceberg_tables WHERE table_namespace || '.' || table_name = $1",
    [table],
  );
  if (!location) throw new Error(`The catalog has no table ${table}`);
  const store = openStore(options.store ?? {});
  return parseMetadata(await store.read(location).finally(() => store.close()));
}

export function lakeRows(db: Login, table: string, options: LakeOptions = {}): Promise<Row[]> {
  return withLakeTable(db, table, options, rowsOf);
}

/** Asserts that the lake equals Postgres in every value, right now. `source` may be a `SELECT`. */
export function expectMirrored(
  db: Login,
  table: string,
  options: LakeOptions & CompareOptions & { source?: string } = {},
): Promise<void> {
  return withLakeTable(db, table, options, (lake) =>
    expectSameAsPostgres(lake, db, options.source ?? table, options),
  );
}

async function withLakeTable<T>(
  db: Login,
  table: string,
  options: LakeOptions,
  use: (lake: Relation) => Promise<T>,
) {
  const metadata = await lakeMetadata(db, table, options);
  const dir = await mkdtemp(join(tmpdir(), 'tideberg-lake-'));
  const store = openStore(options.store ?? {});
  const instance = await DuckDBInstance.create(':memory:', { autoinstall_known_extensions: 'false' });
  const duck = await instance.connect();
  try {
    await duck.run("SET TimeZone = 'UTC'");
    return await use({
      duck,
      from: await scanSnapshot({ duck, store, cache: new FileCache(dir) }, metadata),
    });
  } finally {
    duck.closeSync();
    instance.closeSync();
    store.close();
    await rm(dir, { recursive: true, force: true });
  }
}

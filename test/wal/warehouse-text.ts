import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { DuckDBInstance } from '@duckdb/node-api';
import { readContainer } from '../../sinks/iceberg/format/avro/container.js';

/**
 * What every file of a local warehouse holds, as text, whether or not a snapshot still uses the file. Parquet and
 * Avro are decoded, since a search of their compressed bytes would find nothing.
 */
export async function warehouseText(warehouse: string) {
  const paths = readdirSync(warehouse, { recursive: true, encoding: 'utf8' })
    .map((name) => join(warehouse, name))
    .filter((path) => statSync(path).isFile());
  const parquet = paths.filter((path) => /\.(parquet|changes)$/.test(path));
  const avro = paths.filter((path) => path.endsWith('.avro'));
  return {
    parquet: await parquetText(parquet),
    avro: avro
      .flatMap((path) => [...readContainer(readFileSync(path), (field) => field.name)].map(textOf))
      .join('\n'),
    raw: paths.map((path) => readFileSync(path, 'latin1')).join('\n'),
  };
}

async function parquetText(paths: string[]): Promise<string> {
  const instance = await DuckDBInstance.create(':memory:', { autoinstall_known_extensions: 'false' });
  const duck = await instance.connect();
  try {
    const rows = [];
    for (const path of paths) {
      const result = await duck.runAndReadAll('FROM read_parquet($1)', [path]);
      rows.push(result.columnNames(), result.getRowsJson());
    }
    return JSON.stringify(rows);
  } finally {
    duck.closeSync();
    instance.closeSync();
  }
}

/** A manifest's bounds are bytes, which for a text column are the values themselves. */
function textOf(value: unknown): string {
  if (value instanceof Uint8Array) return Buffer.from(value).toString();
  if (value instanceof Map) return textOf([...value]);
  return value && typeof value === 'object' ? Object.values(value).map(textOf).join(' ') : inspect(value);
}

import { renameSync } from 'node:fs';
import { DuckDBInstance } from '@duckdb/node-api';
import { literal } from '../../src/batch/duckdb-sql.js';

/** Rewrites in place each Parquet file that matches a glob, as `query` gives it from `stored`. */
export async function rewriteFiles(glob: string, query: string): Promise<void> {
  const instance = await DuckDBInstance.create();
  const duck = await instance.connect();
  const rows = async (sql: string) => (await duck.runAndReadAll(sql)).getRowsJS() as [string, number][];
  const files = await rows(`FROM glob(${literal(glob)})`);
  if (files.length === 0) throw new Error(`No file matches ${glob}`);
  for (const [path] of files) {
    const fields = await rows(
      `SELECT name, field_id FROM parquet_schema(${literal(path)}) WHERE field_id > 0 AND name <> 'element'`,
    );
    const ids = fields.map(([name, id]) => `"${name}": ${id}`).join(', ');
    await duck.run(`CREATE OR REPLACE TABLE stored AS FROM read_parquet(${literal(path)}, hive_partitioning = false);
      COPY (${query}) TO ${literal(`${path}.new`)} (FORMAT parquet ${ids && `, FIELD_IDS {${ids}}`})`);
    renameSync(`${path}.new`, path);
  }
  duck.closeSync();
  instance.closeSync();
}

export const dataFiles = (warehouse: string, table: string) => `${warehouse}/*/${table}*/data/**/*.parquet`;

export const without = (condition: string) => `FROM stored WHERE (${condition}) IS NOT TRUE`;
export const twice = (condition: string) => `FROM stored UNION ALL FROM stored WHERE ${condition}`;
export const altered = (condition: string, column: string, value: string) =>
  `SELECT * REPLACE (if(${condition}, ${value}, "${column}") AS "${column}") FROM stored`;

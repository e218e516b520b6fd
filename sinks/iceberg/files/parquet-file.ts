import { rm } from 'node:fs/promises';
import type { DuckDBConnection } from '@duckdb/node-api';
import { fileList, identifier, literal } from '../../../src/batch/duckdb-sql.js';
import { messageOf } from '../../../src/errors.js';
import { lowerBound, upperBound } from '../format/bounds.js';
import type { ColumnMetrics } from '../format/data-file.js';
import { withoutUuidBounds } from '../format/parquet-footer.js';
import { allFields, type Field, type IcebergType } from '../format/schema.js';
import type { Value } from '../format/single-value.js';
import { NameSet } from '../table/field-names.js';
import { isFloat, parseValueText } from '../values/duckdb-values.js';
import { editFooter } from './edit-footer.js';
import { fieldColumn, queryRows } from './file-work.js';

export interface ParquetOptions {
  fields: Field[];
  /** The fields that get bounds as well as counts. */
  bounded: Set<number>;
  compression: string;
  rowGroupRows: number;
  /** Whether the order of the query's rows matters. */
  ordered: boolean;
  /** Makes a folder of files: one for each value of an integer expression, or each of about a size. */
  split?: { by: string } | { bytes: number };
}

export interface ParquetFile {
  localPath: string;
  records: number;
  bytes: number;
  metrics: ColumnMetrics[];
}

/** With DuckDB's defaults, level 3 and a fifth of the row group, writing takes twice as long for no smaller files. */
const ZSTD_LEVEL = 1;
const LARGEST_DICTIONARY = 4096;
const NEGATIVE_ZERO = 'a value is -0';

type Entries<T> = { key: string; value: T }[];
type Statistics = Partial<Record<string, string>>;

interface CopyResult {
  filename: string;
  partition_keys: Entries<string> | null;
  count: bigint;
  file_size_bytes: bigint;
  column_statistics: Entries<Entries<string>>;
}

/** Writes local files with Iceberg's field ids, and returns those with rows. `from` is what follows FROM in their query. */
export async function writeParquet(
  duck: DuckDBConnection,
  from: string,
  path: string,
  options: ParquetOptions,
): Promise<ParquetFile[]> {
  const taken = new NameSet();
  const columns = options.fields.map((field) => ({ field, name: identifier(taken.claim(field.name)) }));
  const parting: string[] = [];
  const ids = columns.map(({ field, name }) => `${name}: ${fieldIds(field.id, field.type)}`);
  const { split } = options;
  let arrangement = `PRESERVE_ORDER ${options.ordered}, USE_TMP_FILE false`;
  if (split && 'by' in split) {
    const name = identifier(taken.claim('part'));
    parting.push(`${split.by} AS ${name}`);
    arrangement = `PARTITION_BY (${name})`;
  } else if (split) {
    arrangement = `FILE_SIZE_BYTES ${split.bytes}`;
  }
  const copy = (dictionaries: boolean) => {
    const select = columns.map(
      ({ field, name }) => `${dictionaries ? unlessNegativeZero(field) : fieldColumn(field.id)} AS ${name}`,
    );
    return queryRows<CopyResult>(
      duck,
      `COPY (SELECT ${[...select, ...parting].join(', ')} FROM ${from}) TO ${literal(path)} (
         FORMAT parquet, ${encoding(options, dictionaries)}, ROW_GROUP_SIZE ${options.rowGroupRows},
         FIELD_IDS {${ids.join(', ')}}, ${arrangement}, RETURN_STATS)`,
    );
  };
  // Iceberg's older Java releases crash on a dictionary of UUIDs, or read zeros. DuckDB has one setting for all columns.
  const results = await copy(!hasUuids(options)).catch(async (error: unknown) => {
    if (!messageOf(error).startsWith(`Invalid Input Error: ${NEGATIVE_ZERO}`)) throw error;
    await rm(path, { recursive: true, force: true });
    return copy(false);
  });
  const partOf = (result: CopyResult) => Number(result.partition_keys?.[0]?.value ?? 0);
  const files = [];
  for (const result of results.sort((a, b) => partOf(a) - partOf(b))) {
    if (result.count > 0n) files.push(await describe(duck, result, columns, options));
  }
  return files;
}

function hasUuids({ fields }: ParquetOptions): boolean {
  return allFields({ type: 'struct', fields }).some(({ type }) => type === 'uuid');
}

/** DuckDB's dictionaries take -0 and +0 for one value. Few files hold a -0, so the first one fails the write. */
function unlessNegativeZero({ id, type }: Field): string {
  const column = fieldColumn(id);
  const isIt = (value: string) => `${value} = 0 AND signbit(${value})`;
  const inList = typeof type !== 'string' && type.type === 'list' && isFloat(type.element);
  if (!inList && !isFloat(type)) return column;
  const found = inList ? `len(list_filter(${column}, lambda item: ${isIt('item')})) > 0` : isIt(column);
  return `CASE WHEN ${found} THEN error('${NEGATIVE_ZERO}') ELSE ${column} END`;
}

function encoding({ compression, rowGroupRows }: ParquetOptions, dictionaries: boolean): string {
  const level = compression === 'zstd' ? `, COMPRESSION_LEVEL ${ZSTD_LEVEL}` : '';
  const dictionary = dictionaries ? Math.min(LARGEST_DICTIONARY, Math.ceil(rowGroupRows / 5)) : 0;
  return `COMPRESSION ${compression}${level}, DICTIONARY_SIZE_LIMIT ${dictionary}`;
}

async function describe(
  duck: DuckDBConnection,
  result: CopyResult,
  columns: { field: Field; name: string }[],
  options: ParquetOptions,
): Promise<ParquetFile> {
  const statistics = new Map(result.column_statistics.map(({ key, value }) => [key, value]));
  const records = Number(result.count);
  // Before DuckDB reads the file, since it caches what it has read.
  const bytes = hasUuids(options)
    ? await editFooter(result.filename, withoutUuidBounds)
    : Number(result.file_size_bytes);

  const metrics: ColumnMetrics[] = [];
  for (const { field, name } of columns) {
    const found: Statistics = Object.fromEntries(statistics.get(name)?.map((s) => [s.key, s.value]) ?? []);
    const nested = typeof field.type !== 'string';
    if (found.has_nan === 'true' || (nested && field.required)) {
      Object.assign(found, await recount(duck, result.filename, name, field.type));
    }
    if (found.null_count) metrics.push(metricsOf(field, found, records, options.bounded.has(field.id)));
  }
  return { localPath: result.filename, records, bytes, metrics };
}

function fieldIds(id: number, type: IcebergType): string {
  if (typeof type === 'string') return String(id);
  const children: [string, number, IcebergType][] =
    type.type === 'struct'
      ? type.fields.map((field) => [field.name, field.id, field.type])
      : type.type === 'list'
        ? [['element', type['element-id'], type.element]]
        : [
            ['key', type['key-id'], type.key],
            ['value', type['value-id'], type.value],
          ];
  const nested = children.map(([name, childId, child]) => `${identifier(name)}: ${fieldIds(childId, child)}`);
  return `{__duckdb_field_id: ${id}, ${nested.join(', ')}}`;
}

/** DuckDB's statistics neither count NaN nor tell a NULL list from a NULL element. */
async function recount(duck: DuckDBConnection, path: string, name: string, type: IcebergType) {
  const numbers = `FILTER (NOT isnan(${name}))::VARCHAR`;
  const floats = `, count_if(isnan(${name}))::VARCHAR AS nan_count,
    min(${name}) ${numbers} AS min, max(${name}) ${numbers} AS max`;
  const [found] = await queryRows<Statistics>(
    duck,
    `SELECT (count(*) - count(${name}))::VARCHAR AS null_count ${isFloat(type) ? floats : ''}
     FROM read_parquet(${fileList([path])}, hive_partitioning = false, can_have_nan = true)`,
  );
  return found;
}

function metricsOf({ id, type }: Field, found: Statistics, records: number, bounded: boolean): ColumnMetrics {
  const metrics: ColumnMetrics = { fieldId: id, values: records, nulls: Number(found.null_count) };
  if (found.column_size_bytes) metrics.bytes = Number(found.column_size_bytes);
  if (isFloat(type)) metrics.nans = Number(found.nan_count ?? 0);
  if (!bounded || typeof type !== 'string' || found.min == null || found.max == null) return metrics;
  // DuckDB takes -0 and +0 for equal, and Iceberg does not.
  const widened = (value: Value, zero: number) => (isFloat(type) && value === 0 ? zero : value);
  const [min, max] = [parseValueText(found.min, type), parseValueText(found.max, type)];
  if (min === undefined || max === undefined) return metrics;
  // To SQL engines NaN is the greatest number, and by any other upper bound they would skip it.
  const greatest = metrics.nans ? NaN : widened(max, 0);
  return { ...metrics, lower: lowerBound(type, widened(min, -0)), upper: upperBound(type, greatest) };
}

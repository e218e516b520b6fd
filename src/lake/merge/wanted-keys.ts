import type { DuckDBConnection } from '@duckdb/node-api';
import type { Field } from '../model/fields.js';
import type { DataFile } from '../model/files.js';
import { compareValues, type Value } from '../model/value.js';
import type { ValueRange } from '../parquet/file-outline.js';
import { type HashedKeys, hashScheme, keyHash } from '../parquet/key-filter.js';
import { isFloat, parseValueText, valueText } from '../values/duckdb-values.js';
import { fieldColumn, queryRows } from '../work/file-work.js';

/** Of more keys than this only the range is kept, since they would leave few row groups out anyway. */
const MOST_SINGLE_KEYS = 2048;

/** The aggregates that `WantedKeys.read` needs of each key. */
export function keyColumns(key: Field[]): string {
  return `any_value(${fieldColumn(key[0]!.id)}) AS lead, any_value(${keyHash(key) ?? 'NULL::UBIGINT'}) AS key_hash`;
}

/** What rules out files and row groups that hold none of a batch's keys. */
export class WantedKeys {
  private constructor(
    /** The key's first column. */
    readonly lead: Field,
    /** Ascending, and holding every value of `lead`. */
    private readonly ranges: ValueRange[] | undefined,
    readonly hashed: HashedKeys | undefined,
  ) {}

  /** `keys` has the `keyColumns`. */
  static async read(duck: DuckDBConnection, keys: string, key: Field[]): Promise<WantedKeys> {
    const lead = key[0]!;
    const text = (sql: string) => valueText(sql, lead.type);
    const singles = await queryRows<{ text: string | null; low: number; high: number }>(
      duck,
      `SELECT ${text('lead')} AS text, (key_hash & 4294967295)::UINTEGER AS low, (key_hash >> 32)::UINTEGER AS high
       FROM ${keys} LIMIT ${MOST_SINGLE_KEYS + 1}`,
    );
    if (singles.length > MOST_SINGLE_KEYS) {
      const [ends] = await queryRows<{ min: string; max: string }>(
        duck,
        `SELECT ${text('min(lead)')} AS min, ${text('max(lead)')} AS max FROM ${keys} HAVING count(lead) = count(*)`,
      );
      const [min, max] = (ends && sortedValues([ends.min, ends.max], lead)) ?? [];
      return new WantedKeys(lead, min == null || max == null ? undefined : [{ min, max }], undefined);
    }
    const values = sortedValues(
      singles.map(({ text }) => text),
      lead,
    );
    const hashes = singles.map(({ low, high }): [number, number] => [low, high]);
    const hashed = keyHash(key) ? { scheme: await hashScheme(duck, key), hashes } : undefined;
    return new WantedKeys(
      lead,
      values?.map((value) => ({ min: value, max: value })),
      hashed,
    );
  }

  /** Whether one of the keys may lie within bounds of `lead`. */
  mayBeWithin({ min, max }: { min?: Value; max?: Value } = {}): boolean {
    const { ranges } = this;
    if (!ranges) return true;
    const type = this.lead.type as string;
    let low = 0;
    for (let high = min == null ? 0 : ranges.length; low < high;) {
      const middle = (low + high) >>> 1;
      if (compareValues(type, ranges[middle]!.max, min!) < 0) low = middle + 1;
      else high = middle;
    }
    return low < ranges.length && (max == null || compareValues(type, ranges[low]!.min, max) <= 0);
  }

  /** `described` gives the files with the statistics of `lead`, which listings usually leave out. */
  async filesInRange(files: DataFile[], described: () => Promise<DataFile[]>): Promise<DataFile[]> {
    // Parquet orders UUIDs in one way, but the engines that write tables have disagreed.
    if (!this.ranges || this.lead.type === 'uuid') return files;
    const statistics = new Map((await described()).map((file) => [file.path, file.statistics]));
    return files.filter((file) =>
      this.mayBeWithin(statistics.get(file.path)?.find(({ fieldId }) => fieldId === this.lead.id)),
    );
  }
}

/** Undefined if bounds cannot tell of one of them, as of NULL and NaN. */
function sortedValues(texts: (string | null)[], { type }: Field): NonNullable<Value>[] | undefined {
  if (typeof type !== 'string' || isFloat(type)) return undefined;
  const values = texts.flatMap((text) => (text === null ? [] : (parseValueText(text, type) ?? [])));
  return values.length === texts.length ? values.sort((a, b) => compareValues(type, a, b)) : undefined;
}

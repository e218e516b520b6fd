import type { Column, Shape } from '../batch/shape.js';
import { textColumn } from '../batch/spool-reader.js';
import type { ComparedColumn, ComparedTable } from './lake-reader.js';

/** SQL by which one side's rows are compared. */
export interface RowForms {
  /** A text or NULL for each column. */
  values: string[];
  /** For each column, whether the row says nothing of it. */
  unknown: string[];
  /** Of the columns that every row tells. */
  digest: string;
  /** A digest for each other column: 0 for a NULL, and NULL where the value is unknown. */
  partial: string[];
  /** The same for the rows that stand for each other: their key, or else their digest. */
  identity: string;
}

export interface Pairing {
  columns: Column[];
  key: Column[];
  /** The columns of `RowForms.partial`. */
  partial: Column[];
  /** The columns to read from Postgres. */
  scanned: Column[];
  /** From a spool of those, the rows that `source` is about. */
  sourceRows(spool: string): string;
  source: RowForms;
  lake: RowForms;
}

/** No Postgres text holds a NUL, so it can end each value. A NULL is one that begins with it. */
export const joined = (values: string[]) =>
  `concat(${[...values.map((value) => `coalesce(${value}, chr(0) || 'N'), chr(0) || ';'`), "''"].join(', ')})`;

export const digestOf = (values: string[]) => `md5_number_lower(${joined(values)})`;

/** The values in an identity that was made of a key. */
export function keyValues(identity: string): (string | null)[] {
  return identity
    .split('\0;')
    .slice(0, -1)
    .map((value) => (value === '\0N' ? null : value));
}

export function pair(sourceShape: Shape, { columns: compared, translation }: ComparedTable): Pairing {
  const shape = translation?.shape ?? sourceShape;
  const columnsOf = (some: ComparedColumn[]) =>
    some.map(({ id }) => shape.columns.find((column) => column.id === id)!);
  const key = shape.key.flatMap((id) => compared.filter((column) => column.id === id));
  const partial = compared.filter(({ unknown }) => unknown);
  type Sql = (column: ComparedColumn) => string;
  const formsOf = (value: Sql, unknown: Sql): RowForms => {
    const digest = digestOf(compared.filter((column) => !column.unknown).map(value));
    return {
      values: compared.map(value),
      unknown: compared.map(unknown),
      digest,
      partial: partial.map(
        (column) => `if(${unknown(column)}, NULL, coalesce(md5_number_lower(${value(column)}), 0))`,
      ),
      identity: key.length > 0 ? joined(key.map(value)) : `${digest}::VARCHAR`,
    };
  };
  return {
    columns: columnsOf(compared),
    key: columnsOf(key),
    partial: columnsOf(partial),
    scanned: translation ? sourceShape.columns : columnsOf(compared),
    sourceRows: (spool) => translation?.rows(spool) ?? spool,
    source: formsOf(
      (column) => column.expected(textColumn(column.id)),
      () => 'false',
    ),
    lake: formsOf(
      ({ stored }) => stored,
      ({ unknown }) => unknown ?? 'false',
    ),
  };
}

/** A message whose id was issued again has another last part in its `dedup_key`. */
export const withoutRepeatNumber = (dedupKey: string): string => `regexp_replace(${dedupKey}, '[0-9]+$', '')`;

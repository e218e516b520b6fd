import type { SourceTable } from '../../batch/batch.js';
import { TidebergError } from '../../errors.js';
import type { LakeTable } from './lake-table.js';
import { displayName } from './table-id.js';

/** The table properties in which a pipeline records that a table is its own, and how it was written. */
export const PROPERTY = {
  owner: 'tideberg.owner',
  source: 'tideberg.source',
  mode: 'tideberg.mode',
  created: 'tideberg.created',
  columns: 'tideberg.columns',
  backfill: 'tideberg.backfill',
  longestRow: 'tideberg.longest-row',
  partitionBy: 'tideberg.partition-by',
  sortBy: 'tideberg.sort-by',
} as const;

/** A source table's Debezium records share no column with its rows, so they count as a mode of their own. */
const modeOf = ({ kind, settings }: SourceTable) =>
  kind === 'table' && settings.wire_format === 'debezium' ? 'debezium' : settings.mode;

export function ownerProperties(owner: string, table: SourceTable): Record<string, string> {
  return { [PROPERTY.owner]: owner, [PROPERTY.source]: table.id, [PROPERTY.mode]: modeOf(table) };
}

type WithProperties = Pick<LakeTable, 'properties'>;

/** Whether some pipeline owns the table. */
export const isClaimed = ({ properties }: WithProperties): boolean => PROPERTY.owner in properties;

/** Whether somebody else created the table. */
export const isAdopted = ({ properties }: WithProperties): boolean => !(PROPERTY.created in properties);

/** The bytes of text in the longest row ever written, to the next power of two, if that matters to memory. */
export function longestRowOf({ properties }: WithProperties): number {
  return Number.parseInt(properties[PROPERTY.longestRow] ?? '', 10) || 0;
}

export function longestRowProperty(bytes: number): string | undefined {
  return bytes > 1024 * 1024 ? String(2 ** Math.ceil(Math.log2(bytes))) : undefined;
}

/** Throws unless writing this source table there harms nobody's rows. */
export function requireWritable(stored: LakeTable, owner: string, table: SourceTable): void {
  const name = displayName(stored.id);
  const refusal = refusalOf(stored, owner, table);
  if (!refusal) return;
  throw new TidebergError('table', `The ${stored.rules.name} table ${name} ${refusal}.`, {
    table: table.id,
    remedy: `Choose another "namespace" or "table" for ${table.id} in the pipeline's config, or drop or rename ${name}.`,
  });
}

function refusalOf(stored: LakeTable, owner: string, table: SourceTable): string | undefined {
  const { [PROPERTY.owner]: holder, [PROPERTY.source]: source, [PROPERTY.mode]: mode } = stored.properties;
  const wanted = modeOf(table);
  if (holder === undefined) {
    const overwrites = wanted === 'mirror' && stored.holdsRows;
    return overwrites ? 'is not empty, and a mirror never overwrites rows that it did not write' : undefined;
  }
  if (holder !== owner) {
    const [installation, ...pipeline] = holder.split('/');
    const elsewhere = owner.startsWith(`${installation}/`) ? '' : ' of another database';
    return `is owned by another pipeline, "${pipeline.join('/')}"${elsewhere}`;
  }
  if (source !== table.id) return `already holds ${source}, so it cannot also hold ${table.id}`;
  const compatible = mode === wanted || (mode === 'mirror' && wanted === 'append') || !stored.holdsRows;
  return compatible ? undefined : `was written in the mode ${mode}, and cannot change to ${wanted}`;
}

import type { SourceTable } from '../batch/batch.js';
import type { PgType, Shape } from '../batch/shape.js';
import { failed, failedWith, type Finding, passed, warning } from '../doctor/finding.js';
import { destinationOf } from './model/destination.js';
import type { FormatRules } from './model/format-rules.js';
import type { LakeTable } from './model/lake-table.js';
import { requireWritable } from './model/properties.js';
import type { TableFormat } from './model/table-format.js';
import { displayName, tableKey } from './model/table-id.js';
import { convert } from './values/conversion.js';
import { builtinName, digitsOf } from './values/postgres-types.js';
import { columnTypeOf } from './values/type-table.js';

// What `doctor` checks for the tables of any format. A format adds the checks of its own catalog and readers.

/** Names the columns whose type in the lake cannot hold every value of their Postgres type. */
export function checkRescues(rules: FormatRules, { id, settings }: SourceTable, shape: Shape): Finding[] {
  const risks = shape.columns.flatMap((column) => {
    const target = rules.storedType(columnTypeOf(column, settings.column_types));
    if (!convert('text', column.type, target).inexact) return [];
    const chosen = JSON.stringify(target) !== JSON.stringify(rules.storedType(columnTypeOf(column)));
    return {
      name: column.name,
      ...(chosen ? { values: 'what its chosen type cannot hold' } : riskOf(column.type)),
    };
  });
  if (risks.length === 0) return [];
  const described = risks.map(({ name, values }) => `${name} (${values})`).join(', ');
  const message = `${id}: should such values occur, their text goes into _rescued: ${described}.`;
  const likely = risks.filter((risk) => !('rare' in risk));
  if (likely.length === 0) return [passed('columns', message)];
  const columnTypes = Object.fromEntries(likely.map(({ name }) => [name, 'string']));
  // A table's own `column_types` replaces the pipeline's, so the advice repeats what is there.
  const all = { ...settings.column_types, ...columnTypes };
  const config = JSON.stringify({ tables: { [id]: { column_types: all } } });
  return [warning('columns', message, `If such values are common, add to the config: ${config}`)];
}

function riskOf(type: PgType): { values: string; rare?: true } {
  if (builtinName(type.element ?? type) === 'numeric' && !digitsOf(type.element ?? type)) {
    return { values: 'NaN, or over 29 digits before or 9 after the point' };
  }
  if (type.element) return { values: 'several dimensions', rare: true };
  return { values: builtinName(type) === 'numeric' ? 'NaN' : 'infinity', rare: true };
}

/** Finds source tables that would go to the same lake table. */
export function checkNames(format: TableFormat, tables: SourceTable[]): Finding[] {
  const taken = new Map<string, string>();
  return tables.flatMap((table) => {
    const id = destinationOf(format, table);
    const other = taken.get(tableKey(id));
    taken.set(tableKey(id), table.id);
    if (other === undefined) return [];
    const config = JSON.stringify({ tables: { [table.id]: { table: `${id.name}_2` } } });
    return failed(
      'catalog',
      `${other} and ${table.id} would both go to ${displayName(id)}.`,
      `Add to the config: ${config}`,
    );
  });
}

/** Finds existing tables that the pipeline may not write. Also returns one that it may, in which to try the store. */
export async function checkExistingTables(
  format: TableFormat,
  tables: SourceTable[],
  owner: string,
): Promise<{ findings: Finding[]; writable: LakeTable | undefined }> {
  const findings: Finding[] = [];
  let writable: LakeTable | undefined;
  // A look-up of a table that is not there still proves the address and the credentials.
  if (tables.length === 0) await format.load(format.identify('default', 'tideberg_doctor'));
  for (const table of tables) {
    const stored = await format.load(destinationOf(format, table));
    if (!stored) continue;
    try {
      requireWritable(stored, owner, table);
      writable ??= stored;
    } catch (error) {
      findings.push(failedWith('catalog', error));
    }
  }
  return { findings, writable };
}

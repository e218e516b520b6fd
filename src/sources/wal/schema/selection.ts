import type { SourceTable } from '../../../batch/batch.js';
import type { TableSettings } from '../../../batch/table-settings.js';
import type { WalSettings } from '../settings.js';
import { matches, parseTablePattern, spellTable, truncated } from '../table-names.js';
import { membershipsOf, type CatalogDescription, type TableDescription } from './describe.js';

/** A table as the pipeline last knew it. */
export interface KnownTable {
  schema: string;
  name: string;
  oid: number;
  /** The tables that are or were its partitions or included children. */
  partitions?: number[];
}

export interface SelectedTable {
  table: SourceTable & { schema: string };
  /** Absent if there is no such table now. Its name differs if the table was renamed. */
  description?: TableDescription;
  /** Set if it holds the rows of its inheriting children, which are then among the description's `members`. */
  children?: 'inheriting' | 'chunks';
}

/**
 * The tables that a pipeline's patterns stand for, and those in `known` that they stood for before. `remembered` only
 * tells which tables are former partitions.
 */
export function selectTables(
  settings: WalSettings,
  searchPath: string[],
  { tables: described, timescale }: CatalogDescription,
  known: KnownTable[],
  remembered = known,
): SelectedTable[] {
  const selected = new Map<string, SelectedTable>();
  const select = (schema: string, name: string, description?: TableDescription) => {
    const id = spellTable(schema, name);
    if (selected.get(id)?.description) return;
    const table = { kind: 'table' as const, id, schema, name, settings: settingsOf(settings, schema, name) };
    selected.set(id, withChildren({ table, description }, timescale));
  };
  const patterns = settings.tables.map(parseTablePattern);
  const isLogged = (table: TableDescription) => table.members[0]!.logged;

  for (const pattern of patterns) {
    const { name } = pattern;
    if (name === undefined) {
      const isPublished = (table: TableDescription) =>
        !settings.userPublication || membershipsOf(table).length > 0;
      for (const table of described) {
        if (table.ordinary && isLogged(table) && matches(pattern, table) && isPublished(table))
          select(table.schema, table.name, table);
      }
      for (const table of known) if (matches(pattern, table)) select(table.schema, table.name);
    } else {
      const schemas = pattern.schema === undefined ? searchPath : [pattern.schema];
      const firstOf = <T extends KnownTable>(tables: T[]) =>
        schemas.flatMap((schema) => tables.find((table) => matches({ schema, name }, table)) ?? [])[0];
      const found = firstOf(described);
      const meant = found ?? firstOf(known);
      select(meant?.schema ?? truncated(schemas[0] ?? 'public'), meant?.name ?? truncated(name), found);
    }
  }

  // A wildcard takes neither the children that their parent holds, nor a partition that was detached to retire it.
  const held = new Set([...selected.values()].flatMap((entry) => partitionsOf(entry.description)));
  const retired = new Set(remembered.flatMap(({ partitions = [] }) => partitions));
  const knownIds = new Set(remembered.map(({ schema, name }) => spellTable(schema, name)));
  const isNamed = (table: SelectedTable['table']) =>
    patterns.some((pattern) => pattern.name !== undefined && matches(pattern, table));
  for (const [id, { table, description }] of selected) {
    if (!description || isNamed(table)) continue;
    if (!knownIds.has(id) && (held.has(description.oid) || retired.has(description.oid))) selected.delete(id);
    else if (held.has(description.oid)) selected.set(id, { table });
  }

  // A renamed table is followed, unless the pipeline takes it anyway, under its new name or as a partition.
  const taken = new Set(
    [...selected.values()].flatMap(({ description }) => description?.members.map(({ oid }) => oid) ?? []),
  );
  for (const { schema, name, oid } of known) {
    const entry = selected.get(spellTable(schema, name));
    if (entry && !entry.description && !taken.has(oid)) {
      // An unlogged table is left out unless it is named. Then it is kept, to be reported as an error.
      const renamed = described.find(
        (table) => table.oid === oid && (isNamed(entry.table) || isLogged(table)),
      );
      select(schema, name, renamed);
    }
  }
  return [...selected.values()];
}

/** The oids of a table's partitions and included children. */
export function partitionsOf(description: TableDescription | undefined): number[] {
  return description?.members.slice(1).map(({ oid }) => oid) ?? [];
}

function withChildren(selected: SelectedTable, timescale: CatalogDescription['timescale']): SelectedTable {
  const { table, description } = selected;
  if (description?.kind !== 'r' || description.root !== null) return selected;
  const isHypertable =
    timescale?.hypertables.some(
      ({ schema, name }) => schema === description.schema && name === description.name,
    ) ?? description.children.some(({ schema }) => schema === '_timescaledb_internal');
  if (!(table.settings.include_children ?? isHypertable)) return selected;
  const columns = description.columns.map((column) => ({
    ...column,
    initialDefaults: [...new Set([...column.initialDefaults, ...column.childDefaults])],
  }));
  return {
    table,
    description: {
      ...description,
      columns,
      members: [...description.members, ...description.children],
      children: [],
    },
    children: isHypertable ? 'chunks' : 'inheriting',
  };
}

export function settingsOf(settings: WalSettings, schema: string, name: string): TableSettings {
  const specificity = (spelling: string) => {
    const pattern = parseTablePattern(spelling);
    return (pattern.name === undefined ? 0 : 2) + (pattern.schema === undefined ? 0 : 1);
  };
  const merged = Object.entries(settings.overrides)
    .filter(([spelling]) => matches(parseTablePattern(spelling), { schema, name }))
    .sort(([a], [b]) => specificity(a) - specificity(b))
    .reduce<TableSettings>((sum, [, override]) => ({ ...sum, ...override }), settings.defaults);
  // Debezium's records are events, so there is no current state to mirror.
  return merged.wire_format === 'debezium' && merged.mode === 'mirror'
    ? { ...merged, mode: 'changelog' }
    : merged;
}

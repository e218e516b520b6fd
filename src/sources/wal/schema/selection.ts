import type { SourceTable } from '../../../batch/batch.js';
import type { TableSettings } from '../../../batch/table-settings.js';
import type { WalSettings } from '../settings.js';
import { matches, parseTablePattern, spellTable, truncated } from '../table-names.js';
import type { TableDescription } from './describe.js';

/** A table as the pipeline last knew it. */
export interface KnownTable {
  schema: string;
  name: string;
  oid: number;
}

export interface SelectedTable {
  table: SourceTable & { schema: string };
  /** Absent if there is no such table now. Its name differs if the table was renamed. */
  description?: TableDescription;
}

/** The tables that a pipeline's patterns stand for, and those that they stood for before. */
export function selectTables(
  settings: WalSettings,
  searchPath: string[],
  described: TableDescription[],
  known: KnownTable[],
): SelectedTable[] {
  const selected = new Map<string, SelectedTable>();
  const select = (schema: string, name: string, description?: TableDescription) => {
    const id = spellTable(schema, name);
    if (selected.get(id)?.description) return;
    const table = { kind: 'table' as const, id, schema, name, settings: settingsOf(settings, schema, name) };
    selected.set(id, { table, description });
  };
  const patterns = settings.tables.map(parseTablePattern);
  const isLogged = (table: TableDescription) => table.members[0]!.logged;

  for (const pattern of patterns) {
    const { name } = pattern;
    if (name === undefined) {
      const isPublished = (table: TableDescription) =>
        !settings.userPublication || table.memberships.length > 0;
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

  // A renamed table is followed, unless the pipeline takes it anyway, under its new name or as a partition.
  const taken = new Set(
    [...selected.values()].flatMap(({ description }) => description?.members.map(({ oid }) => oid) ?? []),
  );
  for (const { schema, name, oid } of known) {
    const entry = selected.get(spellTable(schema, name));
    if (entry && !entry.description && !taken.has(oid)) {
      // An unlogged table is left out unless it is named. Then it is kept, to be reported as an error.
      const isNamed = patterns.some((pattern) => pattern.name !== undefined && matches(pattern, entry.table));
      entry.description = described.find((table) => table.oid === oid && (isNamed || isLogged(table)));
    }
  }
  return [...selected.values()];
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

import { ExclusionList } from '../../../batch/excluded-columns.js';
import type { WalSettings } from '../settings.js';
import { parseTablePattern } from '../table-names.js';
import type { ColumnDefinition, DroppedExclusion, Excluded, TableDefinition } from './definition.js';
import type { ColumnDescription } from './describe.js';
import { type SelectedTable, settingsOf } from './selection.js';

// An exclusion follows a column's values and not just its name: through a renamed column, a table that is
// recreated or renamed, and a partition that is attached or detached. It lasts for as long as the
// `exclude_columns` that began it still has the entry.

/** The part of a table's definition from which its exclusions are carried on. */
export interface ExclusionRecord extends Pick<TableDefinition, 'oid' | 'droppedExclusions'> {
  columns: Pick<ColumnDefinition, 'id' | 'name' | 'excludedAs' | 'excludedIn'>[];
  members: { oid: number }[];
}

/** What is known of a table's last definition, by its id. */
export type PreviousDefinitions = (id: string) => ExclusionRecord | undefined;

/** Just the excluded columns, for the offset row, which outlives a lake table. Undefined if there are none. */
export function exclusionRecordOf(definition: ExclusionRecord): ExclusionRecord | undefined {
  const { oid, droppedExclusions } = definition;
  const columns = definition.columns.flatMap(({ id, name, excludedAs, excludedIn }) =>
    excludedAs === undefined ? [] : { id, name, excludedAs, excludedIn },
  );
  if (columns.length === 0 && !droppedExclusions) return undefined;
  return { oid, columns, droppedExclusions, members: definition.members.map(({ oid }) => ({ oid })) };
}

export interface ColumnHistory {
  list: ExclusionList;
  columns: ColumnDescription[];
  /** The excluded columns, by id. */
  excluded: Map<number, Excluded>;
  /** Excluded columns that no longer exist. */
  dropped: DroppedExclusion[];
  /** Every name by which the list may know a column, now or earlier. */
  names: string[];
  /** Those of the names whose column is gone. */
  droppedNames: Set<string>;
  /** If this table has just replaced another of its name: the old table's excluded columns that this one lacks. */
  lostWithTable: string[];
}

/** A column of an earlier definition. */
interface Ancestor extends DroppedExclusion {
  /** Absent if the column was dropped, or belonged to another table. */
  id?: number;
  exported?: boolean;
}

/**
 * Works out each table's excluded columns from its settings and its earlier definitions. The keys are table
 * ids.
 */
export function historiesOf(
  settings: WalSettings,
  selection: SelectedTable[],
  previous: PreviousDefinitions,
): Map<string, ColumnHistory> {
  const holders = new Map<number, string[]>();
  for (const { table } of selection) {
    for (const { oid } of previous(table.id)?.members ?? [])
      holders.set(oid, [...(holders.get(oid) ?? []), table.id]);
  }
  const lists = new Map<string[] | undefined, ExclusionList>();
  const listOf = (entries?: string[]) =>
    lists.get(entries) ?? lists.set(entries, new ExclusionList(entries)).get(entries)!;

  const historyOf = ({ table, description }: SelectedTable): ColumnHistory => {
    const columns = description?.columns ?? [];
    const before = previous(table.id);
    const own = ancestorsIn(before, description?.oid);
    const otherIds = new Set(description?.members.flatMap(({ oid }) => holders.get(oid) ?? []));
    otherIds.delete(table.id);
    const others = [...otherIds].flatMap((id) =>
      ancestorsIn(previous(id), description!.oid).map((ancestor) => ({ excludedIn: id, ...ancestor })),
    );
    const ancestors = [...own, ...others];
    const names = [...columns.map(({ name }) => name), ...ancestors.map(({ excludedAs }) => excludedAs)];
    const list = listOf(table.settings.exclude_columns);
    const named = new Set(list.columnsOf(table, names));

    const lasting = ancestors.flatMap(({ excludedIn, exported, ...ancestor }): Ancestor[] => {
      // A column stays excluded even if a new column fits its entry more exactly.
      const rivals = exported ? names : [ancestor.excludedAs];
      if (exported ? named.has(ancestor.excludedAs) : list.columnsOf(table, rivals).length > 0)
        return [ancestor];
      if (excludedIn === undefined) return [];
      const { schema, name } = parseTablePattern(excludedIn);
      const theirs = settingsOf(settings, schema!, name!).exclude_columns;
      // The pipeline's list is this table's too, unless the table has replaced it on purpose.
      if (theirs === settings.defaults.exclude_columns) return [];
      const stillNamed = listOf(theirs).columnsOf({ schema, name: name! }, rivals);
      return stillNamed.includes(ancestor.excludedAs) ? [{ ...ancestor, excludedIn }] : [];
    });

    const excluded = new Map<number, Excluded>();
    const heirOf = ({ id, name }: Ancestor) =>
      columns.find((column) => column.id === id) ?? columns.find((column) => column.name === name);
    for (const { id, name } of columns) if (named.has(name)) excluded.set(id, { excludedAs: name });
    const dropped = new Map<string, DroppedExclusion>();
    for (const ancestor of lasting.toReversed()) {
      const { id: _id, name, ...reason } = ancestor;
      const heir = heirOf(ancestor);
      if (heir) excluded.set(heir.id, reason);
      else dropped.set(name, { name, ...reason });
    }

    const living = new Set([
      ...columns.map(({ name }) => name),
      ...ancestors.filter(heirOf).map(({ excludedAs }) => excludedAs),
    ]);
    const droppedNames = new Set(names.filter((name) => !living.has(name)));
    const replaced = before && before.oid !== description?.oid ? before.columns : [];
    const lostWithTable = replaced.flatMap(({ name, excludedAs = name }) =>
      dropped.has(name) && droppedNames.has(excludedAs) ? excludedAs : [],
    );
    return { list, columns, excluded, dropped: [...dropped.values()], names, droppedNames, lostWithTable };
  };
  return new Map(selection.map((selected) => [selected.table.id, historyOf(selected)]));
}

/** Exported columns count too, as one may be renamed just when its old name is put in the list. */
function ancestorsIn(definition: ExclusionRecord | undefined, oid: number | undefined): Ancestor[] {
  if (!definition) return [];
  const columns = definition.columns.map(({ id, name, excludedAs, excludedIn }) => ({
    ...(definition.oid === oid && { id }),
    name,
    excludedAs: excludedAs ?? name,
    exported: excludedAs === undefined,
    ...(excludedIn !== undefined && { excludedIn }),
  }));
  return [...columns, ...(definition.droppedExclusions ?? [])];
}

import {
  type Exclusion,
  ExclusionList,
  foldName,
  prefixesOf,
  requireNoNearMiss,
} from '../../../batch/excluded-columns.js';
import { TidebergError } from '../../../errors.js';
import { isNearMiss } from '../../../typed-text.js';
import type { WalSettings } from '../settings.js';
import { matches, parseTablePattern, type TablePattern } from '../table-names.js';
import type { Excluded, TableDefinition } from './definition.js';
import type { ColumnDescription } from './describe.js';
import { type ColumnHistory, historiesOf, type PreviousDefinitions } from './exclusion-history.js';
import type { SelectedTable } from './selection.js';

// A column is exported only if no entry of `exclude_columns` names it, under its present name or an earlier
// one, and no entry that matches nothing could be a misspelling of it.

type Table = SelectedTable['table'];

/** The pipeline's `exclude_columns`, or one under `tables`. */
interface ConfiguredList {
  /** Its key under `tables`. Absent for the pipeline's own list. */
  key?: string;
  pattern: TablePattern;
  list: ExclusionList;
  /** The names that match a column of one of its tables. */
  present: Set<string>;
  /** The names that matched a column which has since been dropped. */
  dropped: Set<string>;
  /** Whether one of its tables exists, or once did. */
  hasTable: boolean;
}

const prefixOf = (name: string) => name.slice(0, name.lastIndexOf('.') + 1);

/** Decides for all of a pipeline's tables at once, since a name in a shared list need only fit one of them. */
export class Exclusions {
  private readonly lists: ConfiguredList[];
  private readonly histories: Map<string, ColumnHistory>;
  /** The entries that name a table, as in `customers.email`, with that prefix removed. The keys are table ids. */
  private readonly qualified = new Map<string, Exclusion[]>();
  private readonly qualifiedNames = new Set<string>();

  constructor(
    settings: WalSettings,
    selection: SelectedTable[],
    private readonly previous: PreviousDefinitions,
  ) {
    this.histories = historiesOf(settings, selection, previous);
    this.lists = [[undefined, settings.defaults] as const, ...Object.entries(settings.overrides)]
      .filter(([, own]) => own.exclude_columns)
      .map(([key, own]) => ({
        key,
        pattern: key === undefined ? {} : parseTablePattern(key),
        list: new ExclusionList(own.exclude_columns),
        present: new Set(),
        dropped: new Set(),
        hasTable: false,
      }));
    const tables = selection.flatMap(({ table, description }) =>
      description || previous(table.id) ? table : [],
    );
    for (const table of tables) this.noteMatches(table);
    this.noteQualified(tables);
  }

  /** The table's excluded columns, by id. */
  excludedIn(table: Table): Map<number, Excluded> {
    return this.histories.get(table.id)!.excluded;
  }

  /**
   * The part of a table's definition that carries its exclusions to its next plan, and to a log table's
   * changes.
   */
  definitionPart(table: Table): Pick<TableDefinition, 'droppedExclusions' | 'excludedNames'> {
    const { dropped, excluded, columns } = this.histories.get(table.id)!;
    const names = [
      ...this.ownMatches(table).flatMap(({ name }) => (this.qualifiedNames.has(name) ? [] : name)),
      ...this.qualified.get(table.id)!.map(({ name }) => name),
      ...[...columns.filter(({ id }) => excluded.has(id)), ...dropped].map(({ name }) => foldName(name)),
    ];
    return {
      ...(dropped.length > 0 && { droppedExclusions: dropped }),
      ...(names.length > 0 && table.settings.mode !== 'mirror' && { excludedNames: [...new Set(names)] }),
    };
  }

  /** Throws an error of kind `table` unless it is certain that these columns may be exported. */
  requireExportable(table: Table, columns: ColumnDescription[]): void {
    const exported = columns.map(({ name }) => name);
    const before = this.previous(table.id);
    const newcomers = exported.filter((name) => !before?.columns.some((column) => column.name === name));
    const lists = this.listsOf(table);
    const unqualified = this.ownMatches(table).filter(({ name }) => !this.qualifiedNames.has(name));
    for (const exclusion of this.unmatched(table, [...unqualified, ...this.qualified.get(table.id)!])) {
      // A name that once matched a column cannot be a misspelling of the columns that existed beside that one.
      const onceMatched = lists.some(({ dropped }) => dropped.has(exclusion.text));
      requireNoNearMiss(exclusion, onceMatched ? newcomers : exported);
    }
    this.requireNoMisspeltKey(table, exported);

    const [lost] = this.histories.get(table.id)!.lostWithTable;
    if (lost === undefined || newcomers.length === 0) return;
    throw new TidebergError(
      'table',
      `${table.id} was replaced. Its excluded column ${lost} is gone, and may now be ${newcomers.join(' or ')}.`,
      {
        remedy: `Give the table an "exclude_columns" without ${lost}, and with the new columns that must stay out.`,
      },
    );
  }

  warningsFor(table: Table, columns: ColumnDescription[]): string[] {
    const history = this.histories.get(table.id)!;
    const exported = columns.map(({ name }) => name);
    const uncovered = this.listsOf(table).flatMap(({ list }) => list.columnsOf(table, history.names));
    return [
      ...this.unmatched(table, this.ownMatches(table)).map(
        ({ text }) => `"exclude_columns" names ${text}, and there is no such column.`,
      ),
      ...exported
        .filter((name) => uncovered.includes(name))
        .map(
          (name) =>
            `The column ${name} is exported, because the table's own "exclude_columns" replaces the list that names it.`,
        ),
      ...history.columns.flatMap(({ id, name }) => {
        const origin = history.excluded.get(id)?.excludedIn;
        return origin ? `The column ${name} stays excluded, as it was in ${origin}.` : [];
      }),
    ];
  }

  private listsOf(table: Table): ConfiguredList[] {
    return this.lists.filter(({ pattern }) => matches(pattern, table));
  }

  private ownMatches(table: Table) {
    const { list, names } = this.histories.get(table.id)!;
    return list.match(table, names);
  }

  /** The exclusions that match no column, neither in this table nor in another that shares the list. */
  private unmatched(table: Table, exclusions: Exclusion[]): Exclusion[] {
    const lists = this.listsOf(table);
    return exclusions.filter(({ text }) => !lists.some(({ present }) => present.has(text)));
  }

  private noteMatches(table: Table): void {
    const { names, droppedNames } = this.histories.get(table.id)!;
    for (const configured of this.listsOf(table)) {
      configured.hasTable = true;
      for (const { text, columns } of configured.list.match(table, names)) {
        for (const name of columns) configured[droppedNames.has(name) ? 'dropped' : 'present'].add(text);
      }
    }
  }

  /** Groups entries by the table that they name, so that `customers.emial` is a near miss in `customers` alone. */
  private noteQualified(tables: Table[]): void {
    const byPrefix = new Map<string, Exclusion[]>();
    for (const exclusion of this.lists.flatMap(({ list }) => list.exclusions)) {
      const prefix = prefixOf(exclusion.name);
      if (prefix) byPrefix.set(prefix, [...(byPrefix.get(prefix) ?? []), exclusion]);
    }
    for (const table of tables) {
      const qualified = prefixesOf(table).flatMap((prefix) => byPrefix.get(prefix) ?? []);
      for (const { name } of qualified) this.qualifiedNames.add(name);
      this.qualified.set(
        table.id,
        qualified.map(({ text, name }) => ({ text, name: name.slice(prefixOf(name).length) })),
      );
    }
  }

  private requireNoMisspeltKey(table: Table, exported: string[]): void {
    for (const { key, pattern, list } of this.lists.filter(({ hasTable }) => !hasTable)) {
      const isNear =
        pattern.name === undefined
          ? isNearMiss(pattern.schema ?? '', table.schema)
          : [table.name, table.id].some((name) => isNearMiss(pattern.name!, name));
      const [column] = isNear ? list.columnsOf(table, exported) : [];
      if (column === undefined) continue;
      throw new TidebergError(
        'table',
        `"tables" excludes ${column} from ${key}, which is no table of this pipeline but may mean ${table.id}. ` +
          'Nothing is exported in doubt.',
        { remedy: `Rename that key to ${JSON.stringify(table.id)}, or remove it.` },
      );
    }
  }
}

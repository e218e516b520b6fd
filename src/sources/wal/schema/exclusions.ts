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
import type { ColumnDescription } from './describe.js';
import { type ColumnHistory, historiesOf, type PreviousLayouts } from './exclusion-history.js';
import type { Excluded, Layout } from './definition.js';
import type { SelectedTable } from './selection.js';

// A column may leave only if no entry of `exclude_columns` names it, under this name or an earlier one, and no
// entry that names nothing may have been meant for it.

type Table = SelectedTable['table'];

/** The pipeline's list, or one under `tables`. */
interface ConfiguredList {
  /** Absent for the pipeline's. */
  key?: string;
  pattern: TablePattern;
  list: ExclusionList;
  /** The names that match a column of one of its tables. */
  present: Set<string>;
  /** The names that did so once. */
  dropped: Set<string>;
  /** Whether one of its tables exists, or once did. */
  hasTable: boolean;
}

const prefixOf = (name: string) => name.slice(0, name.lastIndexOf('.') + 1);

/** Decides for all of a pipeline's tables at once, since a name in a shared list need only fit one of them. */
export class Exclusions {
  private readonly lists: ConfiguredList[];
  private readonly histories: Map<string, ColumnHistory>;
  /** Names that begin with a table of the pipeline, without that part, by the id of that table. */
  private readonly aimed = new Map<string, Exclusion[]>();
  private readonly aimedNames = new Set<string>();

  constructor(
    settings: WalSettings,
    selection: SelectedTable[],
    private readonly previous: PreviousLayouts,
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
    this.noteAims(tables);
  }

  /** By column id. */
  excludedIn(table: Table): Map<number, Excluded> {
    return this.histories.get(table.id)!.excluded;
  }

  /** What the table's next plan, and a log's changes, need to know. */
  layoutPart(table: Table): Pick<Layout, 'droppedExclusions' | 'excludedNames'> {
    const { dropped, excluded, columns } = this.histories.get(table.id)!;
    const names = [
      ...this.ownMatches(table).flatMap(({ name }) => (this.aimedNames.has(name) ? [] : name)),
      ...this.aimed.get(table.id)!.map(({ name }) => name),
      ...[...columns.filter(({ id }) => excluded.has(id)), ...dropped].map(({ name }) => foldName(name)),
    ];
    return {
      ...(dropped.length > 0 && { droppedExclusions: dropped }),
      ...(names.length > 0 && table.settings.mode !== 'mirror' && { excludedNames: [...new Set(names)] }),
    };
  }

  /** Throws `table` unless it is certain that these columns may leave. */
  requireExportable(table: Table, columns: ColumnDescription[]): void {
    const exported = columns.map(({ name }) => name);
    const before = this.previous(table.id);
    const newcomers = exported.filter((name) => !before?.columns.some((column) => column.name === name));
    const lists = this.listsOf(table);
    const unaimed = this.ownMatches(table).filter(({ name }) => !this.aimedNames.has(name));
    for (const exclusion of this.unmatched(table, [...unaimed, ...this.aimed.get(table.id)!])) {
      // A name that once matched is no misspelling of a column that was there beside it.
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

  /** Those that match no column, neither here nor in a table that shares the list. */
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

  /** `customers.emial` is a near miss in `customers` alone, whichever list it is in. */
  private noteAims(tables: Table[]): void {
    const byPrefix = new Map<string, Exclusion[]>();
    for (const exclusion of this.lists.flatMap(({ list }) => list.exclusions)) {
      const prefix = prefixOf(exclusion.name);
      if (prefix) byPrefix.set(prefix, [...(byPrefix.get(prefix) ?? []), exclusion]);
    }
    for (const table of tables) {
      const aimed = prefixesOf(table).flatMap((prefix) => byPrefix.get(prefix) ?? []);
      for (const { name } of aimed) this.aimedNames.add(name);
      this.aimed.set(
        table.id,
        aimed.map(({ text, name }) => ({ text, name: name.slice(prefixOf(name).length) })),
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

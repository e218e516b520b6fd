import { namesCommonType, namesType } from '../../../batch/type-names.js';
import { nearest } from '../../../typed-text.js';
import type { WalSettings } from '../settings.js';
import { matches, parseTablePattern } from '../table-names.js';
import type { TableDescription } from './describe.js';
import type { PgTypes } from './pg-types.js';
import type { SelectedTable } from './selection.js';

/**
 * Warns of names in a config that match nothing, and so are probably misspelt. They are no error, since the table
 * or column may be yet to come. A pipeline-wide name need only fit one of the tables.
 */
export class UnmatchedSettings {
  private readonly unmatchedDefaultTypes: string[];
  private readonly unmatchedOverrides: { spelling: string; nearestId?: string }[];

  constructor(
    private readonly settings: WalSettings,
    selection: SelectedTable[],
    private readonly types: PgTypes,
  ) {
    this.unmatchedDefaultTypes = Object.keys(settings.defaults.column_types ?? {}).filter(
      (key) => !selection.some(({ description }) => description && this.fits(key, description)),
    );
    const ids = selection.flatMap(({ table, description }) => (description ? table.id : []));
    this.unmatchedOverrides = Object.keys(settings.overrides).flatMap((spelling) => {
      const pattern = parseTablePattern(spelling);
      if (selection.some(({ table }) => matches(pattern, table))) return [];
      const qualified = pattern.schema === undefined ? `public.${spelling}` : spelling;
      return { spelling, nearestId: nearest(qualified, ids) };
    });
  }

  warningsFor(table: SelectedTable['table'], described: TableDescription): string[] {
    const { column_types: columnTypes = {} } = table.settings;
    const { defaults } = this.settings;
    const isUnmatchedType = (key: string) =>
      Object.hasOwn(defaults.column_types ?? {}, key)
        ? this.unmatchedDefaultTypes.includes(key)
        : !this.fits(key, described);
    return [
      ...Object.keys(columnTypes)
        .filter(isUnmatchedType)
        .map((key) => `"column_types" names ${key}, and no column has that name or type.`),
      ...this.unmatchedOverrides
        .filter(({ nearestId }) => nearestId === table.id)
        .map(
          ({ spelling }) =>
            `"tables" has settings for ${spelling}, which is no table of this pipeline. Did you mean ${table.id}?`,
        ),
    ];
  }

  private fits(key: string, { columns }: TableDescription): boolean {
    return (
      namesCommonType(key) ||
      columns.some(
        ({ name, typeOid, typmod }) => name === key || namesType(key, this.types.resolve(typeOid, typmod)),
      )
    );
  }
}

import { membershipsOf, type CatalogDescription, type TableDescription } from './describe.js';
import { queryUnlessLocked, type Transactor } from './unless-locked.js';

/**
 * The row filters of the user's publication, as SQL. Postgres locks a table in order to print its filter, so they
 * are read apart from the other catalogs, and a table that is locked is left for the next time.
 */
export class RowFilters {
  private texts = new Map<string, string>();

  /** Returns whether a filter has become known. */
  async read(database: Transactor, { tables }: CatalogDescription): Promise<boolean> {
    const filtered = tables.filter(filterOf);
    const known = new Map<string, string>();
    let learnt = false;
    for (const table of filtered) {
      const key = keyOf(table);
      const text = this.texts.get(key) ?? (await readFilter(database, table));
      if (text !== undefined) known.set(key, text);
      learnt ||= text !== undefined && !this.texts.has(key);
    }
    this.texts = known;
    return learnt;
  }

  /** Undefined if the table has no filter, or has been locked ever since it got this one. */
  textFor(table: TableDescription): string | undefined {
    return filterOf(table) && this.texts.get(keyOf(table));
  }
}

const filterOf = (table: TableDescription) => membershipsOf(table).find(({ filtered }) => filtered);

/**
 * The cache key of a filter. A new filter gets a new entry in the publication, and the text of an existing one
 * changes only with the table's columns.
 */
const keyOf = (table: TableDescription) =>
  JSON.stringify([filterOf(table)!.oid, table.columns.map(({ id, name, version }) => [id, name, version])]);

async function readFilter(database: Transactor, table: TableDescription): Promise<string | undefined> {
  const rows = await queryUnlessLocked<{ text: string | null }>(
    database,
    'SELECT pg_get_expr(prqual, prrelid) AS text FROM pg_publication_rel WHERE oid = $1',
    [filterOf(table)!.oid],
  );
  return rows?.[0]?.text ?? undefined;
}

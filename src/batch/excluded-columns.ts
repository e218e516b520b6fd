import { TidebergError } from '../errors.js';
import { isNearMiss } from '../typed-text.js';

// How the entries of `exclude_columns` are read. The settings keep them as typed, since tables store their digest.

interface QualifiedName {
  schema?: string;
  name: string;
}

/** One name in the list. An entry with commas holds several. */
export interface Exclusion {
  /** As typed, for messages. */
  text: string;
  /** Folded. It may begin with a table, or with a schema and a table. */
  name: string;
}

/** Takes away what people add to a name without meaning another: capitals, quotes, spaces and Debezium's `\.`. */
export function foldName(text: string): string {
  const bare = text
    .normalize()
    .toLowerCase()
    .replace(/["'`‘’“”\\\u200B]/g, '');
  const parts = bare.split('.').map((part) => part.trim());
  return parts.join('.');
}

/** The folded ways to put this table in front of a column. */
export const prefixesOf = ({ schema, name }: QualifiedName): string[] =>
  [name, ...(schema === undefined ? [] : [`${schema}.${name}`])].map((table) => `${foldName(table)}.`);

export class ExclusionList {
  private readonly entries: { whole: Exclusion; parts: Exclusion[] }[];

  constructor(entries: string[] = []) {
    const exclusion = (text: string) => ({ text, name: foldName(text) });
    this.entries = entries.map((entry) => ({
      whole: exclusion(entry),
      parts: entry.split(',').flatMap((part) => (part.trim() ? exclusion(part.trim()) : [])),
    }));
  }

  get exclusions(): Exclusion[] {
    return this.entries.flatMap(({ parts }) => parts);
  }

  /** Each name in the list, with those of the columns that it stands for. An exact name stands for no other. */
  match(table: QualifiedName, columns: string[]): (Exclusion & { columns: string[] })[] {
    if (this.entries.length === 0) return [];
    const bySpelling = new Map<string, string[]>();
    const prefixes = ['', ...prefixesOf(table)];
    for (const column of new Set(columns)) {
      const name = foldName(column);
      for (const prefix of prefixes)
        bySpelling.set(prefix + name, [...(bySpelling.get(prefix + name) ?? []), column]);
    }
    return this.entries.flatMap(({ whole, parts }) => {
      if (columns.includes(whole.text)) return { ...whole, columns: [whole.text] };
      const names = bySpelling.has(whole.name) ? [whole] : parts;
      return names.map((each) => ({ ...each, columns: bySpelling.get(each.name) ?? [] }));
    });
  }

  columnsOf(table: QualifiedName, columns: string[]): string[] {
    return this.match(table, columns).flatMap((exclusion) => exclusion.columns);
  }
}

/** Reads the text as a regular expression, a glob or a LIKE pattern, with or without a table in front. */
function fitsPattern(pattern: string, column: string): boolean {
  const name = foldName(column);
  const lastPart = pattern
    .replace(/\.(?=[*+?])/g, '')
    .split('.')
    .at(-1)!;
  let from = 0;
  // Each piece between two wildcards must occur, in order.
  return lastPart.split(/[*%?+^$]/).every((piece) => {
    const at = name.indexOf(piece, from);
    from = at + piece.length;
    return at >= 0;
  });
}

/** For a name that matches no column. Throws `table` if it may have been meant for one that would be exported. */
export function requireNoNearMiss({ text, name }: Exclusion, exported: string[]): void {
  const last = name.split('.').findLast((part) => /[\p{L}\p{N}]/u.test(part)) ?? '';
  const words = last.split(/[^\p{L}\p{N}_]+/u).filter(Boolean);
  // A path such as `profile.email` may mean a field inside a column.
  const path = name.split('.');
  const isPattern = /[*%?+]/.test(name);
  const meant = exported.find(
    (column) =>
      [name, last, ...words].some((word) => isNearMiss(word, column)) ||
      path.includes(foldName(column)) ||
      (isPattern && (fitsPattern(name, column) || words.some((word) => foldName(column).includes(word)))),
  );
  if (meant === undefined) return;
  throw new TidebergError(
    'table',
    `"exclude_columns" names ${text}, which is no column but may mean the column ${meant}. Nothing is exported in doubt.`,
    {
      remedy: `Write ${JSON.stringify(meant)} in "exclude_columns" to keep it out, or remove ${JSON.stringify(text)}. Patterns, and fields inside a column, are not supported.`,
    },
  );
}

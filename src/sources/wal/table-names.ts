import { TidebergError } from '../../errors.js';
import { RESERVED_WORDS } from './keywords.js';

/**
 * A pattern without a name stands for every table. Without a schema, a name is looked up in the search path,
 * and a wildcard covers every schema.
 */
export interface TablePattern {
  schema?: string;
  name?: string;
}

/** Postgres takes any other white space, such as a no-break space, as part of a name. */
const SPACE = String.raw` \t\n\r\f\v`;
const PART = `[${SPACE}]*("(?:[^"]|"")+"|[^${SPACE}."*]+|\\*)[${SPACE}]*`;
const PATTERN = new RegExp(`^(?:${PART}\\.)?${PART}$`);
const LONGEST_IDENTIFIER_BYTES = 63;

/** Reads `orders`, `"eu-west"."Order.Lines"`, `sales.*` or `*`. */
export function parseTablePattern(text: string): TablePattern {
  const [, schema, name] = PATTERN.exec(text) ?? [];
  if (name === undefined || (schema === '*' && name !== '*')) {
    throw new TidebergError('config', `${JSON.stringify(text)} is not a table name.`, {
      remedy: 'Spell it as SQL does: orders, sales.orders, "eu-west"."Order.Lines", or sales.* for a schema.',
    });
  }
  return { schema: identifierOf(schema), name: identifierOf(name) };
}

function identifierOf(part: string | undefined): string | undefined {
  if (part === undefined || part === '*') return undefined;
  // Postgres folds only ASCII letters.
  return part.startsWith('"')
    ? part.slice(1, -1).replaceAll('""', '"')
    : part.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
}

/** Cuts a long name as a UTF8 database does, at a whole character. */
export function truncated(name: string): string {
  const { read } = new TextEncoder().encodeInto(name, new Uint8Array(LONGEST_IDENTIFIER_BYTES));
  return name.slice(0, read);
}

export const quoteIdentifier = (name: string): string => `"${name.replaceAll('"', '""')}"`;

const spellName = (name: string) => (/^[a-z_][a-z0-9_]*$/.test(name) ? name : quoteIdentifier(name));

/** Spells a name for a statement that people read and run, with quotes only where SQL needs them. */
export const spellIdentifier = (name: string): string =>
  RESERVED_WORDS.has(name) ? quoteIdentifier(name) : spellName(name);

/**
 * Spells a table for people and for `parseTablePattern`. The result is stored as the table's id, so it must
 * never change.
 */
export const spellTable = (schema: string, name: string): string => `${spellName(schema)}.${spellName(name)}`;

/** Spells a table for a statement that people read and run. A keyword needs no quotes after the dot. */
export const spellTableInSql = (table: { schema: string; name: string }): string =>
  `${spellIdentifier(table.schema)}.${spellName(table.name)}`;

/** Quotes a table for a statement that the relay runs itself. */
export const quoteTable = (table: { schema: string; name: string }): string =>
  `${quoteIdentifier(table.schema)}.${quoteIdentifier(table.name)}`;

export function matches(pattern: TablePattern, table: { schema?: string; name: string }): boolean {
  return isStoredAs(pattern.schema, table.schema) && isStoredAs(pattern.name, table.name);
}

/** Postgres cuts a long name in the database's encoding, where a character may take fewer bytes than in UTF-8. */
function isStoredAs(typed: string | undefined, stored: string | undefined): boolean {
  if (typed === undefined || typed === stored) return true;
  if (stored === undefined || !typed.startsWith(stored)) return false;
  return stored === truncated(typed) || stored.length === LONGEST_IDENTIFIER_BYTES;
}

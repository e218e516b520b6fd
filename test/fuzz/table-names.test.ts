import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { codeOf, hasKind } from '../../src/errors.js';
import {
  matches,
  parseTablePattern,
  quoteTable,
  spellIdentifier,
  spellTable,
  spellTableInSql,
  truncated,
} from '../../src/sources/wal/table-names.js';
import { createDatabase, type TestDatabase } from '../support/postgres.js';
import { fuzzOptions } from './settings.js';

const RUNS = fuzzOptions(300);

let db: TestDatabase;
beforeAll(async () => {
  db = await createDatabase({ with: "ENCODING 'UTF8' TEMPLATE template0" });
});

const LETTERS = [...'abZ_1$éÉßİ表😀\u00A0\u3000\uFEFF\u2028'];
const MARKS = [...'."* \t\n\r\f-,;\'\\'];
const textOf = (units: string[], maxLength: number) =>
  fc.string({ unit: fc.constantFrom(...units), minLength: 1, maxLength, size: 'max' });
const anyName = fc.oneof(
  textOf([...LETTERS, ...MARKS], 6),
  textOf(LETTERS, 70),
  fc.string({ unit: 'binary', minLength: 1 }).filter((name) => !name.includes('\0')),
);
const space = fc.constantFrom('', '', ' ', '\t\n');
const part = fc
  .tuple(space, fc.oneof(textOf(LETTERS, 4), textOf(LETTERS, 70), anyName.map(quoted)), space)
  .map((pieces) => pieces.join(''));
const spelling = fc.array(part, { minLength: 1, maxLength: 3 }).map((parts) => parts.join('.'));
/** A spelling with one character put in or replaced. */
const damaged = fc
  .tuple(spelling, fc.nat(), fc.constantFrom(...MARKS), fc.nat(1))
  .map(([text, at, mark, removed]) => [...text].toSpliced(at % text.length, removed, mark).join(''));

function quoted(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

/** The parts as Postgres would store them, or undefined if it refuses the text. */
function partsOf(text: string): Promise<string[] | undefined> {
  return db.value<string[]>('SELECT parse_ident($1)::name[]::text[]', [text]).catch((error: unknown) => {
    if (codeOf(error) === '22023') return undefined;
    throw error;
  });
}

function patternOf(text: string) {
  try {
    return parseTablePattern(text);
  } catch (error) {
    if (hasKind(error, 'config') && error.remedy) return undefined;
    throw error;
  }
}

test('any text means the table that it means to Postgres, or is refused with a remedy', () =>
  fc.assert(
    fc.asyncProperty(fc.oneof(spelling, damaged, anyName), async (text) => {
      const [theirs, ours] = [await partsOf(text), patternOf(text)];
      const names = [ours?.schema, ours?.name].flatMap((name) => name ?? []);
      if (theirs) {
        expect(names.map(truncated)).toEqual(theirs.length > 2 ? [] : theirs);
        if (ours) expect(matches(ours, { schema: theirs.at(-2), name: theirs.at(-1)! })).toBe(true);
      } else if (ours?.name !== undefined) {
        // Beyond SQL, a name such as order-lines may go without its quotes.
        const requoted = text.replace(/"(?:[^"]|"")+"|[^ \t\n\r\f\v."]+/g, (name) =>
          name.startsWith('"') ? name : quoted(name.replace(/[A-Z]/g, (letter) => letter.toLowerCase())),
        );
        expect(names.map(truncated)).toEqual(await partsOf(requoted));
      }
    }),
    RUNS,
  ));

test('Postgres reads every name as we spell it, and we read it as Postgres does', () =>
  fc.assert(
    fc.asyncProperty(anyName.map(truncated), anyName.map(truncated), async (schema, name) => {
      const table = { schema, name };
      for (const text of [spellTable(schema, name), spellTableInSql(table), quoteTable(table)])
        expect(await partsOf(text)).toEqual([schema, name]);
      const theirs = await db.value<string>("SELECT quote_ident($1) || '.' || quote_ident($2)", [
        schema,
        name,
      ]);
      for (const text of [theirs, spellTable(schema, name)]) expect(parseTablePattern(text)).toEqual(table);
      expect(parseTablePattern(`${spellIdentifier(schema)}.*`)).toEqual({ schema });
    }),
    RUNS,
  ));

test('a statement can name a schema that is called like any keyword', async () => {
  const words = await db.rows<{ word: string }>('SELECT word FROM pg_get_keywords()');
  const statements = words.map(
    ({ word }) =>
      `CREATE SCHEMA ${spellIdentifier(word)}; CREATE DOMAIN ${spellTableInSql({ schema: word, name: word })} int;`,
  );
  await db.query(statements.join(''));
  const made =
    'SELECT count(*)::int FROM pg_type t JOIN pg_namespace n ON n.oid = typnamespace AND nspname = typname';
  expect(await db.value(made)).toBe(words.length);
});

test('a long name matches what a database of one byte to a character stores', async () => {
  const latin = await createDatabase({ with: "ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0" });
  const session = await latin.connect();
  await session.query("SET client_encoding = 'UTF8'");
  await fc.assert(
    fc.asyncProperty(textOf([...'aéß'], 80), async (typed) => {
      const { rows } = await session.query<{ name: string }>('SELECT $1::text::name AS name', [typed]);
      expect(matches(parseTablePattern(typed), rows[0]!)).toBe(true);
      expect(matches(parseTablePattern(`b${typed}`), rows[0]!)).toBe(false);
    }),
    RUNS,
  );
});

// Postgres fails a whole statement, or a whole stream, at one byte that it cannot translate. So rows are read
// in the database's own encoding and translated here, by a table that Postgres itself fills in.

import { isAscii, isUtf8 } from 'node:buffer';
import type { QueryResult } from 'pg';
import { STAND_IN, STAND_IN_BASE } from '../batch/stand-ins.js';
import type { Queryable } from './database.js';

const FIRST_HIGH_BYTE = 0x80;
/** A stand-in takes four bytes for one, and no character takes more. */
const MOST_GROWTH = 4;
const STAND_INS = Array.from({ length: 256 }, (_, byte) =>
  Buffer.from(String.fromCodePoint(STAND_IN_BASE + byte)),
);

interface Characters {
  /** In bytes, of the character that begins with a byte from 0x80 up. */
  widthOf(lead: number): number;
  /** Its UTF-8, if it has one. */
  translate(bytes: Uint8Array, start: number, end: number): Uint8Array | undefined;
  /** Whether the bytes after the first of an untranslatable character may begin another. */
  resynchronizes: boolean;
}

/** A server encoding other than UTF8. In all of them, a byte below 0x80 is always that ASCII character. */
export class LegacyEncoding {
  constructor(private readonly characters: Characters) {}

  /** Translates a whole text. */
  toUtf8(bytes: Buffer): Buffer {
    return this.translate(bytes, true).text;
  }

  /** Returns a function that translates a text's chunks, which may be cut inside a character. */
  chunkTranslator(): (chunk: Buffer) => Buffer {
    let pending: Buffer | undefined;
    return (chunk) => {
      const bytes = pending ? Buffer.concat([pending, chunk]) : chunk;
      const { text, read } = this.translate(bytes, false);
      pending = read < bytes.length ? Buffer.from(bytes.subarray(read)) : undefined;
      return text;
    };
  }

  private translate(bytes: Buffer, complete: boolean): { text: Buffer; read: number } {
    const { length } = bytes;
    if (isAscii(bytes)) return { text: bytes, read: length };
    const { characters } = this;
    const text = Buffer.allocUnsafe(MOST_GROWTH * length);
    let [read, written] = [0, 0];
    const append = (utf8: Uint8Array) => {
      for (let at = 0; at < utf8.length; at++) text[written++] = utf8[at]!;
    };
    while (read < length) {
      const lead = bytes[read]!;
      if (lead < FIRST_HIGH_BYTE) {
        text[written++] = lead;
        read++;
        continue;
      }
      const wholeEnd = read + characters.widthOf(lead);
      let end = read + 1;
      while (end < wholeEnd && end < length && bytes[end]! >= FIRST_HIGH_BYTE) end++;
      if (end < wholeEnd && end === length && !complete) break;
      const utf8 = end === wholeEnd ? characters.translate(bytes, read, end) : undefined;
      if (utf8) append(utf8);
      else {
        if (characters.resynchronizes) end = read + 1;
        for (let at = read; at < end; at++) append(STAND_INS[bytes[at]!]!);
      }
      read = end;
    }
    return { text: text.subarray(0, written), read };
  }
}

/** SQL_ASCII declares no encoding, so what is valid UTF-8 is taken for that. */
export const SQL_ASCII = new LegacyEncoding({
  widthOf: (lead) => (lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2),
  translate(bytes, start, end) {
    const character = bytes.subarray(start, end);
    // A character that is itself a stand-in is left untranslated, or it would be mistaken for the byte it
    // stands for.
    const taken = end - start === 4 && STAND_IN.test(Buffer.from(character).toString());
    return isUtf8(character) && !taken ? character : undefined;
  },
  resynchronizes: true,
});

/** What may come before the two bytes of an EUC character, in hex. */
const EUC_PREFIXES: Record<string, string[]> = {
  EUC_CN: [''],
  EUC_KR: [''],
  EUC_JP: ['', '8f'],
  EUC_JIS_2004: ['', '8f'],
  EUC_TW: ['', '8ea1', '8ea2', '8ea3', '8ea4', '8ea5', '8ea6', '8ea7'],
};

const byConnection = new WeakMap<Queryable, LegacyEncoding | undefined>();
/** The version is part of the key, because conversion tables change with Postgres's releases. */
const byNameAndVersion = new Map<string, LegacyEncoding>();

/** The database's encoding, or undefined if that is UTF8. */
export async function legacyEncodingOf(connection: Queryable): Promise<LegacyEncoding | undefined> {
  if (!byConnection.has(connection)) byConnection.set(connection, await readEncoding(connection));
  return byConnection.get(connection);
}

async function readEncoding(connection: Queryable): Promise<LegacyEncoding | undefined> {
  const { rows } = await connection.query<{ name: string; version: string }>(
    `SELECT pg_catalog.getdatabaseencoding() AS name, pg_catalog.current_setting('server_version_num') AS version`,
  );
  const { name, version } = rows[0]!;
  if (name === 'UTF8') return undefined;
  if (name === 'SQL_ASCII') return SQL_ASCII;
  const key = `${name} ${version}`;
  if (!byNameAndVersion.has(key))
    byNameAndVersion.set(key, new LegacyEncoding(await readCharacters(connection, name)));
  return byNameAndVersion.get(key);
}

async function readCharacters(connection: Queryable, name: string): Promise<Characters> {
  const prefixes = EUC_PREFIXES[name];
  // Only PL/pgSQL can go on after an error, and a DO block can hand its result back only in a setting.
  const results = (await connection.query(`
    DO $$ DECLARE code text; utf8 bytea; pairs text[] := '{}'; BEGIN
      FOR code IN ${prefixes ? eucCodes(prefixes) : 'SELECT to_hex(byte) FROM generate_series(128, 255) byte'} LOOP
        BEGIN
          utf8 := convert(decode(code, 'hex'), getdatabaseencoding(), 'UTF8');
        EXCEPTION WHEN untranslatable_character OR character_not_in_repertoire THEN CONTINUE;
        END;
        pairs := array_append(pairs, code || ':' || encode(utf8, 'hex'));
      END LOOP;
      PERFORM set_config('tideberg.characters', array_to_string(pairs, ' '), true);
    END $$;
    SELECT current_setting('tideberg.characters') AS pairs`)) as unknown as QueryResult<{ pairs: string }>[];

  const table = new Map<number, Buffer>();
  for (const pair of results[1]!.rows[0]!.pairs.split(' ')) {
    const [code, hex] = pair.split(':') as [string, string];
    const utf8 = Buffer.from(hex, 'hex');
    // An ASCII character could be taken for an escape or a delimiter of the text around it.
    if (utf8[0]! >= FIRST_HIGH_BYTE) table.set(parseInt(code, 16), utf8);
  }
  const widths = new Uint8Array(256).fill(prefixes ? 2 : 1);
  for (const prefix of prefixes?.filter(Boolean) ?? [])
    widths[parseInt(prefix.slice(0, 2), 16)] = prefix.length / 2 + 2;
  return {
    widthOf: (lead) => widths[lead]!,
    translate(bytes, start, end) {
      let code = 0;
      for (let at = start; at < end; at++) code = code * 256 + bytes[at]!;
      return table.get(code);
    },
    resynchronizes: false,
  };
}

/** A query for every code that could be a character. Half-width katakana are 8e and one byte. */
function eucCodes(prefixes: string[]): string {
  return `SELECT prefix || to_hex(high) || to_hex(low)
          FROM unnest(ARRAY['${prefixes.join("', '")}']) prefix, generate_series(161, 254) high, generate_series(161, 254) low
          UNION ALL SELECT '8e' || to_hex(low) FROM generate_series(161, 254) low`;
}

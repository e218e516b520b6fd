import pg, { type Client } from 'pg';
import { STAND_IN, STAND_IN_BASE } from '../batch/stand-ins.js';
import { type ChunkConsumer, copyOut } from './copy-out.js';
import { legacyEncodingOf } from './encoding.js';

/** Reads a query's rows as COPY's text in UTF-8, whatever bytes the database holds. Returns their number. */
export async function copyText(client: Client, query: string, consume: ChunkConsumer): Promise<number> {
  const translate = (await legacyEncodingOf(client))?.chunkTranslator();
  if (!translate) return copyOut(client, `COPY (${query}) TO STDOUT`, consume);
  // When asked for SQL_ASCII, Postgres neither converts nor checks the bytes.
  return copyOut(client, `COPY (${query}) TO STDOUT (ENCODING 'SQL_ASCII')`, (chunk) =>
    consume(translate(chunk)),
  );
}

/** SQL for the text that `copyText` gave as `text`, in any database. */
export function textLiteral(text: string): string {
  if (!STAND_IN.test(text)) return pg.escapeLiteral(text);
  const hex = (bytes: Buffer) => `decode('${bytes.toString('hex')}', 'hex')`;
  const parts = text.split(STAND_IN).map((part, index) => {
    if (index % 2 === 0) return `convert_to(${pg.escapeLiteral(part)}, getdatabaseencoding())`;
    const byte = Buffer.of(part.codePointAt(0)! - STAND_IN_BASE);
    return `CASE getdatabaseencoding() WHEN 'UTF8' THEN ${hex(Buffer.from(part))} ELSE ${hex(byte)} END`;
  });
  return `(convert_from(${parts.join(' || ')}, getdatabaseencoding()) COLLATE "default")`;
}

import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import pg from 'pg';
import type { Spool } from '../batch/batch.js';
import { builtin, type Column } from '../batch/shape.js';
import { SpoolWriter } from '../batch/spool-writer.js';
import { copyText, textLiteral } from '../postgres/copy-text.js';
import type { Database } from '../postgres/database.js';
import type { Subject } from './subject.js';

const PIECE_BYTES = 32 * 1024 * 1024;
const NEWLINE = 0x0a;

const systemColumn = (id: number, name: string): Column => ({
  id,
  name,
  type: builtin('text'),
  notNull: true,
});

/** Together they change whenever a row is written. The ids are beyond any `attnum`. */
export const ROW_PLACE = systemColumn(10_001, 'ctid');
export const ROW_VERSION = [ROW_PLACE, systemColumn(10_002, 'xmin'), systemColumn(10_003, 'tableoid')];

export interface ScanContext {
  database: Database;
  scratchDir: string;
  signal: AbortSignal;
}

/** Reads a table at one snapshot, a piece at a time, so that it needs neither memory nor disk of its size. */
export function scanSource(
  { database, scratchDir, signal }: ScanContext,
  { from, filter }: Subject,
  scan: { columns: Column[]; where?: string },
  use: (piece: Spool) => Promise<void>,
): Promise<void> {
  const columns = [...ROW_VERSION, ...scan.columns];
  const conditions = [filter, scan.where].map((condition) => `(${condition ?? 'true'})`).join(' AND ');
  const names = columns.map(({ name }) => pg.escapeIdentifier(name)).join(', ');
  const newPiece = () => new SpoolWriter(join(scratchDir, `verify-${randomUUID()}`));
  const hand = (piece: SpoolWriter) => use(piece.finish('rows', columns)).finally(() => piece.remove());

  return database.session(async (client) => {
    let piece = newPiece();
    await copyText(client, `SELECT ${names} FROM ${from} WHERE ${conditions}`, (chunk) => {
      const cut = piece.bytes < PIECE_BYTES ? 0 : chunk.lastIndexOf(NEWLINE) + 1;
      if (cut === 0) return piece.copyText(chunk);
      const full = piece;
      full.copyText(chunk.subarray(0, cut));
      piece = newPiece();
      piece.copyText(chunk.subarray(cut));
      return hand(full);
    });
    if (piece.bytes > 0) await hand(piece);
  }, signal);
}

/** What a key column of each type can be compared with, so that its index is used. */
const KEY_TYPES = new Map(
  Object.entries({
    int2: 'int8',
    int4: 'int8',
    int8: 'int8',
    numeric: 'numeric',
    uuid: 'uuid',
    text: 'text',
    varchar: 'text',
    date: 'date',
    timestamp: 'timestamp',
    timestamptz: 'timestamptz',
  }),
);

export const canLookUp = ({ type }: Column): boolean => type.builtin && KEY_TYPES.has(type.name);

/** A condition for the rows that have one of these values in a column, which is `ROW_PLACE` or `canLookUp`. */
export function oneOf(column: Column, texts: string[]): string {
  const type = column === ROW_PLACE ? 'tid' : KEY_TYPES.get(column.type.name);
  const values = texts.map(textLiteral).join(', ');
  return `${pg.escapeIdentifier(column.name)} = ANY (ARRAY[${values}]::${type}[])`;
}

import { literal } from '../../src/batch/duckdb-sql.js';
import { pathSegment } from '../../src/storage/location.js';

const DATE_PARTS: Record<string, string> = { year: '%Y', month: '%m', day: '%d', hour: '%H' };
const FILE_NAME = /^(.*)-(\d{19})-(\d{19})-[0-9a-f]{16}\.(parquet|jsonl(?:\.gz|\.zst)?)$/;

export interface IdRange {
  firstId: bigint;
  lastId: bigint;
}

/** The prefix for one outbox: empty, or folders that each follow a slash. */
export function prefixOf(prefix: string | undefined, outbox: string): string {
  const folders = (prefix ?? '').trim().replaceAll('{stream_table}', pathSegment(outbox)).split('/');
  return folders.map((folder) => folder && `/${folder}`).join('');
}

/** A message's folder follows from its own time, never from the clock, so that a retry finds the same one. */
export function folderSql(prefix: string): string {
  const pieces = prefix
    .split(/\{(\w+)\}/)
    .map((piece, index) => (index % 2 ? `strftime(created_at, '${DATE_PARTS[piece]}')` : literal(piece)));
  return pieces.join(' || ');
}

/** The folders of a prefix before the first that depends on the time. */
export const fixedPartOf = (prefix: string): string => prefix.replace(/\/[^/]*\{.*/s, '');

/** Whether `folderSql` gives this folder for some time. */
export function isFolderOf(prefix: string, folder: string): boolean {
  const pieces = prefix.split(/\{\w+\}/).map((piece) => piece.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&'));
  return new RegExp(`^${pieces.join('\\d+')}$`).test(folder);
}

/** The digest tells files with the same ids apart: late commits interleave them, and a restore reuses them. */
export function fileName(
  outbox: string,
  { firstId, lastId }: IdRange,
  digest: string,
  extension: string,
): string {
  const padded = (id: bigint) => String(id).padStart(19, '0');
  return `${pathSegment(outbox)}-${padded(firstId)}-${padded(lastId)}-${digest.slice(0, 16)}.${extension}`;
}

/** What the name of one of this outbox's files says. Undefined for any other file. */
export function parseFileName(outbox: string, name: string): (IdRange & { extension: string }) | undefined {
  const [, owner, first, last, extension] = FILE_NAME.exec(name) ?? [];
  if (owner !== pathSegment(outbox)) return undefined;
  return { firstId: BigInt(first!), lastId: BigInt(last!), extension: extension! };
}

import { deflateRawSync, inflateRawSync } from 'node:zlib';
import type { StagedPiece } from '../../batch/batch.js';
import type { StagedFiles } from '../model/lake-table.js';

/** Part of a copy: files that no snapshot lists yet, and what they take for granted about their table. */
export interface Piece extends StagedFiles {
  tableUuid: string;
  /** A digest of the field id and type of each column. */
  columnsDigest: string;
  /** Set if the files have the column `_rescued`. */
  rescuedFieldId?: number;
  rescuedValues: number;
  /** Uncompressed. */
  bytes: number;
  longestLine: number;
}

/** A copy may be finished by a later release than began it, so the stored keys never change. */
type StoredPiece = Omit<Piece, 'columnsDigest'> & { layout: string };

export function encodePiece({ columnsDigest, ...rest }: Piece): StagedPiece {
  const stored: StoredPiece = { ...rest, layout: columnsDigest };
  return deflateRawSync(JSON.stringify(stored, tag)).toString('base64');
}

export function decodePiece(staged: StagedPiece): Piece {
  const json = inflateRawSync(Buffer.from(staged, 'base64')).toString();
  const { layout: columnsDigest, ...rest } = JSON.parse(json, untag) as StoredPiece;
  return { ...rest, columnsDigest };
}

/** Partition values and bounds include kinds of value that JSON lacks. */
function tag(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key];
  if (original instanceof Uint8Array) return { $bytes: Buffer.from(original).toString('base64') };
  if (typeof value === 'bigint') return { $bigint: String(value) };
  if (Object.is(value, -0)) return { $float: '-0' };
  return typeof value === 'number' && !Number.isFinite(value) ? { $float: String(value) } : value;
}

function untag(
  _key: string,
  value: Partial<Record<'$bytes' | '$bigint' | '$float', string>> | null,
): unknown {
  if (value?.$bytes !== undefined) return Buffer.from(value.$bytes, 'base64');
  if (value?.$bigint !== undefined) return BigInt(value.$bigint);
  return value?.$float === undefined ? value : Number(value.$float);
}

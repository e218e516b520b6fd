import type { Spool } from '../../batch/batch.js';
import { readSpool } from '../../batch/spool-reader.js';

/** Lines on their way into a table, with every value still text. */
export interface TextRows extends Pick<
  Spool,
  'kind' | 'columns' | 'operations' | 'unchanged' | 'key' | 'partitions' | 'startsSecondHalf'
> {
  /** A parenthesised query with the columns that `readSpool` gives for this kind of spool. */
  sql: string;
  /** Upper bounds, by which files are sized. */
  lines: number;
  bytes: number;
}

export async function textRowsOf(spool: Spool): Promise<TextRows> {
  return { ...spool, sql: await readSpool(spool) };
}

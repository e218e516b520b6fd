import { randomBytes } from 'node:crypto';
import pg, { type Client } from 'pg';
import { type ChunkConsumer, copyOut } from '../../../postgres/copy-out.js';
import { formatLsn, type Lsn } from '../lsn.js';
import { passBytesUnchecked, pgoutputOptions } from './control.js';

/** The transactions whose commit record starts before `end`, and not before `start` or the slot's own position. */
export interface Stretch {
  slot: string;
  publications: string[];
  start?: Lsn;
  end: Lsn;
}

const quoted = (...texts: string[]) => texts.map((text) => pg.escapeLiteral(text)).join(', ');

/** Reads a stretch of the slot, as `PeekRows` takes it, and leaves the slot where it is. */
export async function peek(client: Client, stretch: Stretch, consume: ChunkConsumer): Promise<void> {
  // A pooler closes a server connection that is left inside a transaction, and a temporary slot goes with it.
  await client.query('BEGIN');
  // In one text, which Postgres has translated before the encoding changes.
  await copyOut(client, `${passBytesUnchecked('transaction')}; ${statementFor(stretch)}`, consume);
  await client.query('COMMIT');
}

function statementFor({ slot, publications, start, end }: Stretch): string {
  const options = quoted(...pgoutputOptions(publications).flat());
  const copy = (name: string, condition = 'true') =>
    `COPY (SELECT lsn, data FROM pg_logical_slot_peek_binary_changes(${name}, ${quoted(formatLsn(end))}, NULL, ${options})
           WHERE ${condition}) TO STDOUT (FORMAT binary)`;
  if (start === undefined) return copy(quoted(slot));

  // Only a slot can say where to start, so a temporary copy is moved there. It must hold no WAL for a relay that
  // stops reading: the subquery drops it at the first row, when all are decoded, and the last statement if none came.
  const temporary = quoted(`tideberg_ahead_${randomBytes(8).toString('hex')}`);
  const drop = `SELECT count(pg_drop_replication_slot(slot_name)) FROM pg_replication_slots WHERE slot_name = ${temporary}`;
  return `SELECT pg_copy_logical_replication_slot(${quoted(slot)}, ${temporary}, true);
    SELECT pg_replication_slot_advance(${temporary}, ${quoted(formatLsn(start))});
    ${copy(temporary, `lsn IS NULL OR (${drop}) >= 0`)}; ${drop}`;
}

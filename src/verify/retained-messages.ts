// An outbox keeps its messages only for a while, so only the rows whose messages are still there can be compared.
import { OUTBOX_SHAPE } from '../batch/batch.js';
import { textColumn } from '../batch/spool-reader.js';
import { formatCount } from '../observe/units.js';
import type { ComparedTable } from './lake-reader.js';
import { joined, type Pairing } from './row-forms.js';

type Query = <Row>(sql: string) => Promise<Row[]>;

/** The DuckDB tables with the digests of each side. */
interface Sides {
  source: string;
  lake: string;
}

const partOf = (name: string) => textColumn(OUTBOX_SHAPE.columns.find((column) => column.name === name)!.id);

/** What the digest of a message holds beside that of a row: each column's definition, and its SQL. */
export function messageFields(
  { translation, columns }: ComparedTable,
  { key }: Pairing,
): Record<string, string> {
  const fields = { 'fits BOOLEAN': translation?.fits ?? 'true' };
  const oldKey = translation?.oldKey;
  if (!oldKey) return fields;
  const old = key.map(({ id }, index) =>
    columns.find((column) => column.id === id)!.expected(oldKey[index]!),
  );
  const told = oldKey.map((text) => `(${text}) IS NOT NULL`).join(' AND ');
  return {
    ...fields,
    'id BIGINT': `${partOf('outbox_id')}::BIGINT`,
    'op VARCHAR': partOf('op'),
    'old_identity VARCHAR': `if(${partOf('op')} = 'update' AND ${told}, ${joined(old)}, NULL)`,
  };
}

/** Leaves on both sides only what the retained messages vouch for. Returns what that leaves unchecked. */
export async function keepVouchedFor(query: Query, sides: Sides, isMirror: boolean): Promise<string[]> {
  const { source, lake } = sides;
  const count = async (sql: string) => Number((await query<{ Count: bigint }>(sql))[0]?.Count);
  const emptied = isMirror && (await keepLastMessages(query, source));
  // Such a message was a dead letter. Somebody has given it up, or has edited it into one that we cannot see.
  const misfits = await count(`DELETE FROM ${source} WHERE NOT fits`);
  // A mirror may not have a key twice, whatever its messages were.
  const surplus = `SELECT place FROM (SELECT rowid AS place, identity FROM ${lake} WHERE ${isMirror})
    QUALIFY row_number() OVER (PARTITION BY identity) > 1`;
  const swept = emptied
    ? 0
    : await count(`DELETE FROM ${lake} WHERE NOT EXISTS (FROM ${source} WHERE ${source}.identity = ${lake}.identity)
        AND rowid NOT IN (${surplus})`);
  if (isMirror) await query(`DELETE FROM ${source} WHERE op = 'delete'`);
  const lost = isMirror
    ? 'Rows whose last message has been swept, or soon will be'
    : 'Rows whose messages are gone';
  return [
    ...(misfits > 0 ? [`Messages that do not fit the table: ${formatCount(misfits)}.`] : []),
    ...(swept > 0 ? [`${lost}: ${formatCount(swept)}.`] : []),
  ];
}

/** Reduces the messages to the last for each key. Returns whether a truncation tells of all other keys. */
async function keepLastMessages(query: Query, source: string): Promise<boolean> {
  const [{ truncation } = { truncation: null }] = await query<{ truncation: bigint | null }>(
    `SELECT max(id) AS truncation FROM ${source} WHERE op = 'truncate'`,
  );
  await query(`DELETE FROM ${source} WHERE id <= ${truncation};
    CREATE OR REPLACE TABLE ${source} AS
    FROM (FROM ${source} UNION ALL
          SELECT * REPLACE (old_identity AS identity, 'delete' AS op) FROM ${source} WHERE old_identity <> identity)
    QUALIFY row_number() OVER (PARTITION BY identity ORDER BY id DESC) = 1`);
  return truncation !== null && (await query(`FROM ${source} WHERE NOT fits LIMIT 1`)).length === 0;
}

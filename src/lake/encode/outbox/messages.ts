import { OUTBOX_SHAPE } from '../../../batch/batch.js';
import { textColumn } from '../../../batch/spool-reader.js';
import { jsonPointer } from '../../values/nested.js';
import { guardNumbers } from './exact-json.js';

const member = (json: string, key: string) => `CAST(json_extract(${json}, ${jsonPointer(key)}) AS VARCHAR)`;

const isEnvelope = (json: string) =>
  `${member(json, 'op')} IN ('"c"', '"u"', '"d"', '"r"', '"t"') AND (json_exists(${json}, '/before')
    OR json_exists(${json}, '/after') OR (${member(json, 'op')} = '"t"' AND json_exists(${json}, '/source')))`;

/** A part of the message's Debezium envelope, as guarded JSON. NULL if the payload is no envelope. */
export const envelopePart = (key: string): string => member('envelope', key);

/** The value that `parsedSql` drew for the key at `index`, as guarded JSON. */
export const fieldPart = (index: number): string => `fields[${index + 1}]`;

/** The same from the row as it was before an update. */
export const oldFieldPart = (index: number): string => `old_fields[${index + 1}]`;

/** A query with the outbox's columns by name. */
export function messagesSql(spools: string[]): string {
  const named = OUTBOX_SHAPE.columns.map(({ id, name }) => `${textColumn(id)} AS ${name}`);
  return `(${spools.map((spool) => `SELECT ${named.join(', ')} FROM ${spool}`).join(' UNION ALL ')})`;
}

/** Adds `envelope`, and `image`: the row that a message speaks of, which is its payload unless that is an envelope. */
export function parsedSql(messages: string, keys: string[]): string {
  const fieldsOf = (json: string) =>
    keys.length === 0
      ? 'NULL'
      : `CASE WHEN starts_with(${json}, '{')
           THEN CAST(json_extract(${json}, [${keys.map(jsonPointer).join(', ')}]) AS VARCHAR[]) END`;
  const wrapped = member('document', 'payload');
  const guarded = `(SELECT *, ${guardNumbers('payload')} AS document FROM ${messages})`;
  const unwrapped = `(
    SELECT *, CASE WHEN NOT contains(document, '"op":') THEN NULL WHEN ${isEnvelope('document')} THEN document
                   WHEN ${isEnvelope(wrapped)} THEN ${wrapped} END AS envelope
    FROM ${guarded})`;
  const imaged = `(
    SELECT *, CASE WHEN envelope IS NULL THEN document WHEN op = 'delete' THEN ${envelopePart('before')}
                   ELSE ${envelopePart('after')} END AS image
    FROM ${unwrapped})`;
  return `(SELECT *, ${fieldsOf('image')} AS fields, ${fieldsOf(envelopePart('before'))} AS old_fields FROM ${imaged})`;
}

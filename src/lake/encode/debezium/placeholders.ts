// What Debezium writes for a value that Postgres did not send.

import { literal } from '../../../batch/duckdb-sql.js';
import type { PgType } from '../../../batch/shape.js';
import { digitsOf, elementOf } from '../../values/postgres-types.js';
import { spelledAs, valueJson } from './value-json.js';

const UNAVAILABLE = '__debezium_unavailable_value';

/** Java's `UUID.nameUUIDFromBytes` of the same. */
const UNAVAILABLE_UUID = 'b68a35a7-17ad-35b3-af2a-ae46edb4545a';

/**
 * The value that Debezium gives a NOT NULL column that Postgres did not send. For any other type it is the empty
 * string. The `timestamptz` is not in Postgres's form, so `valueJson` passes it on unchanged.
 */
const ZEROS: Record<string, string> = {
  bool: 'f',
  int2: '0',
  int4: '0',
  int8: '0',
  oid: '0',
  float4: '0',
  float8: '0',
  money: '$0.00',
  bytea: '\\x',
  bit: '0',
  varbit: '0',
  point: '(0,0)',
  date: '1970-01-01',
  time: '00:00:00',
  timetz: '00:00:00+00',
  timestamp: '1970-01-01 00:00:00',
  timestamptz: '1970-01-01T00:00:00Z',
  interval: '00:00:00',
};

/** SQL for the JSON of a TOASTed value that an update left alone. */
export const unavailableJson = (type: PgType): string => literal(JSON.stringify(unavailable(type)));

function unavailable(type: PgType): unknown {
  const element = elementOf(type);
  if (element) {
    const isInteger = ['int4', 'int8'].includes(spelledAs(element));
    return isInteger ? [...Buffer.from(UNAVAILABLE)] : [unavailable(element)];
  }
  switch (spelledAs(type)) {
    case 'bytea':
      return Buffer.from(UNAVAILABLE).toString('base64');
    case 'hstore':
      return JSON.stringify({ [UNAVAILABLE]: UNAVAILABLE });
    case 'uuid':
      return UNAVAILABLE_UUID;
    default:
      return UNAVAILABLE;
  }
}

/** SQL for the JSON of a NOT NULL column in an old row that holds only the replica identity. */
export function zeroJson(type: PgType): string {
  if (type.element) return "'[]'";
  const name = spelledAs(type);
  if (name !== 'numeric') return valueJson(`CAST(${literal(ZEROS[name] ?? '')} AS VARCHAR)`, type);
  const scale = digitsOf(type)?.scale ?? 0;
  return `'"0${scale > 0 ? `.${'0'.repeat(scale)}` : ''}"'`;
}

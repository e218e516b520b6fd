import type { Column, Shape } from '../../batch/shape.js';
import type { ComparedLog, LoggedColumn } from '../../verify/lake-reader.js';
import { unavailableJson } from '../encode/debezium/placeholders.js';
import { valueJson } from '../encode/debezium/value-json.js';
import { jsonPointer } from '../values/nested.js';
import { builtinName } from '../values/postgres-types.js';
import { fieldColumn } from '../work/file-work.js';
import { heldAs, type HeldColumn, type Obstacle, type TableReading } from './held-columns.js';

const PARTS = ['before', 'after', 'source', 'op'];

/** Types that Debezium spells as Postgres does. */
const SPELLED_ALIKE = new Set(['int2', 'int4', 'int8', 'text', 'varchar', 'uuid']);

/** Both sides pass through one JSON parser, so that they spell a number alike. */
const parsed = (json: string) => `json_extract_string(${json}, '$')`;

/** The Debezium records of a table, as its events. */
export function readDebezium(
  shape: Shape,
  held: HeldColumn[],
  position?: bigint,
): TableReading<ComparedLog> | Obstacle {
  const fields = PARTS.flatMap((name) => heldAs(held, name)?.field ?? []);
  if (fields.length < PARTS.length)
    return { status: 'different', reason: 'The table lacks the columns of Debezium records.' };
  if (fields.some(({ type }) => type !== 'string'))
    return { status: 'skipped', reason: 'Its records are not stored as JSON text.' };

  const [before, after, source, op] = fields.map(({ id }) => fieldColumn(id));
  const pointers = `[${shape.columns.map(({ name }) => jsonPointer(name)).join(', ')}]`;
  const image = `if(${op} = 'd', ${before}, ${after})`;
  const changeLsn = `try((${source} ->> '/lsn')::BIGINT)`;
  return {
    fields,
    position,
    // Each record is parsed once, not once for each column.
    scan: (rows) => `(SELECT *, try(json_extract_string(${image}, ${pointers})) AS new_values,
      try(json_exists(${image}, ${pointers})) AS members,
      try(json_extract_string(${before}, ${pointers})) AS old_values FROM ${rows})`,
    columns: shape.columns.map(loggedColumn),
    event: {
      op: `CASE ${op} WHEN 'r' THEN 'read' WHEN 'c' THEN 'insert' WHEN 'u' THEN 'update'
             WHEN 'd' THEN 'delete' WHEN 't' THEN 'truncate' END`,
      commitLsn: `if(${op} = 'r', ${changeLsn}, try(((${source} ->> '/sequence') ->> '/0')::BIGINT))`,
      ordinal: `if(${op} = 'r', 0, ${changeLsn})`,
      // COPY writes many rows in one WAL record.
      sharesPosition: `${op} IN ('r', 'c')`,
      hasBefore: `${before} IS NOT NULL`,
    },
  };
}

function loggedColumn({ id, type }: Column, index: number): LoggedColumn {
  const stored = `new_values[${index + 1}]`;
  return {
    id,
    stored,
    before: `old_values[${index + 1}]`,
    expected: (text) => parsed(valueJson(text, type)),
    isPostgresText: SPELLED_ALIKE.has(builtinName(type)),
    unknown: `coalesce(NOT members[${index + 1}], false)`,
    unchanged: `coalesce(${stored} = ${parsed(unavailableJson(type))}, false)`,
  };
}

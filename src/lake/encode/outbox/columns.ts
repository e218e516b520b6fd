import { OUTBOX_SHAPE, type SourceTable } from '../../../batch/batch.js';
import { literal } from '../../../batch/duckdb-sql.js';
import { ExclusionList, requireNoNearMiss } from '../../../batch/excluded-columns.js';
import { builtin, type Column } from '../../../batch/shape.js';
import { TidebergError } from '../../../errors.js';
import { RESCUED_COLUMN } from '../../model/column-map.js';
import type { Field } from '../../model/fields.js';
import { parseValueType, type ValueType } from '../../model/value-type.js';
import { columnTypeOf } from '../../values/type-table.js';
import { debeziumColumns } from './debezium.js';

/** A column of an outbox's table, and where its values come from. */
export interface OutboxColumn extends Column {
  target: ValueType;
  /** Its entry in `column_types`, or else the type that its format prescribes. */
  chosen?: string;
  /** SQL over `parsedSql`. Absent for a column that is drawn from the payload by its name. */
  text?: string;
}

type ColumnOrigin = Pick<OutboxColumn, 'name' | 'type' | 'notNull' | 'text' | 'chosen'>;

const MESSAGE_COLUMNS: ColumnOrigin[] = OUTBOX_SHAPE.columns.map((column) => ({
  ...column,
  text: column.name,
}));

const fromPayload = (name: string, notNull: boolean): ColumnOrigin => ({
  name,
  type: builtin('text'),
  notNull,
});

/** Whether the column holds the payload as a whole: under any name, or as a Debezium row. */
export const holdsPayload = ({ type, name }: ColumnOrigin): boolean =>
  type.name === 'jsonb' && !['headers', 'source'].includes(name.toLowerCase());

export function outboxColumns(table: SourceTable, adopted: Field[] | undefined): OutboxColumn[] {
  const { key = [], mode, column_types: columnTypes = {} } = table.settings;
  if (mode === 'mirror' && key.length === 0) {
    throw fault(
      'An outbox with "mode": "mirror" needs a key',
      'Name the fields that identify a row: "key": ["id"].',
    );
  }
  const kept = withoutExcluded(table, adopted ? adoptedOrigins(table, adopted) : ownOrigins(table));

  const missing =
    mode === 'mirror' ? key.find((name) => !kept.some((column) => column.name === name)) : undefined;
  if (missing !== undefined) {
    throw fault(`The key "${missing}" is not a column of the table`, 'Add the column, or correct "key".');
  }
  return kept.map((origin, index) => {
    const column = { ...origin, id: index + 1 };
    const theirs = adopted?.find(({ name }) => name === column.name);
    const chosen = Object.entries(columnTypes).find(([name]) => name === column.name)?.[1] ?? origin.chosen;
    return {
      ...column,
      chosen,
      target: theirs?.type ?? (chosen ? parseValueType(chosen) : columnTypeOf(column)),
    };
  });
}

/**
 * Leaves out the excluded columns. Throws `table` if an excluded value might still reach the lake in another column.
 */
function withoutExcluded(table: SourceTable, all: ColumnOrigin[]): ColumnOrigin[] {
  const namesOf = (origins: ColumnOrigin[]) => origins.map(({ name }) => name);
  const exclusions = new ExclusionList(table.settings.exclude_columns).match(table, namesOf(all));
  const kept = all.filter(({ name }) => !exclusions.some(({ columns }) => columns.includes(name)));
  const whole = kept.find(holdsPayload);
  for (const exclusion of exclusions) {
    if (exclusion.columns.length === 0) requireNoNearMiss(exclusion, namesOf(kept));
    const isField = !all.some(({ name, text }) => text && exclusion.columns.includes(name));
    if (whole && isField) {
      throw fault(
        `exclude_columns names "${exclusion.text}", which would still reach the lake inside "${whole.name}"`,
        `Exclude "${whole.name}" too, and name the fields that you want in column_types.`,
      );
    }
  }
  return kept;
}

function ownOrigins(table: SourceTable): ColumnOrigin[] {
  const { column_types: columnTypes = {}, mode } = table.settings;
  const key = mode === 'mirror' ? (table.settings.key ?? []) : [];
  const wrapped = debeziumOrigins(table);
  const fixed = wrapped.length > 0 ? [MESSAGE_COLUMNS[0]!, ...wrapped] : MESSAGE_COLUMNS;
  const drawn = [...new Set([...key, ...Object.keys(columnTypes)])]
    .filter((name) => !fixed.some((column) => column.name === name))
    .map((name) => fromPayload(name, key.includes(name)));
  return [...fixed, ...drawn];
}

function adoptedOrigins(table: SourceTable, adopted: Field[]): ColumnOrigin[] {
  const alias = (name: string, of: string) => ({
    ...MESSAGE_COLUMNS.find((each) => each.name === of)!,
    name,
  });
  const known = [
    ...debeziumOrigins(table),
    ...MESSAGE_COLUMNS,
    alias('_dedup_key', 'dedup_key'),
    alias('_op', 'op'),
    alias('_outbox_id', 'outbox_id'),
    alias('data', 'payload'),
    { name: '_subject', type: builtin('text'), text: `${literal(`${table.name}.`)} || op` },
  ];
  return adopted
    .filter(({ name }) => name !== RESCUED_COLUMN)
    .map(({ name, required }) => {
      const origin = known.find((each) => each.name === name.toLowerCase());
      return origin ? { ...origin, name, notNull: required } : fromPayload(name, required);
    });
}

/**
 * The envelope's columns. A mirror has none: it holds rows and not events, so there `wire_format` only says how the
 * messages are to be read.
 */
function debeziumOrigins({ name, settings }: SourceTable): ColumnOrigin[] {
  if (settings.wire_format !== 'debezium' || settings.mode === 'mirror') return [];
  return debeziumColumns(name).map((column) =>
    // Whoever publishes an envelope writes its numbers, so they are checked like any field of a payload.
    column.type === 'int8'
      ? { ...column, ...fromPayload(column.name, false), chosen: 'long' }
      : { ...column, type: builtin(column.type), notNull: false },
  );
}

function fault(message: string, remedy: string): TidebergError {
  return new TidebergError('table', message, { remedy });
}

import { OUTBOX_SHAPE, type SourceTable } from '../../batch/batch.js';
import { builtin, type Column } from '../../batch/shape.js';
import { textColumn } from '../../batch/spool-reader.js';
import type { ComparedColumn, ComparedTable, Translation } from '../../verify/lake-reader.js';
import { withoutRepeatNumber } from '../../verify/row-forms.js';
import { type OutboxColumn, outboxColumns } from '../encode/outbox/columns.js';
import { textOf } from '../encode/outbox/exact-json.js';
import { envelopePart, fieldPart, oldFieldPart, parsedSql } from '../encode/outbox/messages.js';
import { misfitSql, roundedType } from '../encode/outbox/misfits.js';
import type { Field } from '../model/fields.js';
import { convert } from '../values/conversion.js';
import { fieldColumn } from '../work/file-work.js';
import { comparableText } from './comparable-text.js';
import { compared, heldAs, type HeldColumn, type Obstacle, type TableReading } from './held-columns.js';

/** Keeps the ids of the table's columns apart from those of a message's parts. */
const FIRST_ID = 20_000;

const MESSAGE_ID = OUTBOX_SHAPE.columns.find(({ name }) => name === 'outbox_id')!;

/** Reads an outbox's table beside the rows that its messages should give. `held` is absent before the first commit. */
export function readOutbox(
  source: SourceTable,
  adopted: Field[] | undefined,
  held: HeldColumn[] | undefined,
): TableReading<ComparedTable> | Obstacle {
  const all = outboxColumns(source, adopted).map((column) => ({ ...column, id: FIRST_ID + column.id }));
  const isMirror = source.settings.mode === 'mirror';
  const mirrorKey = isMirror
    ? source.settings.key!.map((name) => all.find((each) => each.name === name)!)
    : [];
  const keptAs = ({ name }: Column) => held && heldAs(held, name);
  const isComparable = (column: OutboxColumn) => !held || keptAs(column)?.wasFloat === false;
  const used = all.filter(isComparable);
  if (!mirrorKey.every(isComparable)) return { status: 'skipped', reason: "The table's key has changed." };

  const holding = (part: string) => used.find(({ text, target }) => text === part && target !== 'date');
  const dedupKey = used.find(({ text, target }) => text === 'dedup_key' && target === 'string');
  const idHolder = holding('outbox_id') ?? dedupKey;
  if (!isMirror && !idHolder)
    return {
      status: 'skipped',
      reason: 'The table has no column outbox_id or dedup_key by which to find a message.',
    };
  // Ids are given out again after a restore, so the time of publishing tells such messages apart.
  const time = holding('created_at') ?? used.find(({ name, text }) => name === 'ts_ms' && text);
  const key = isMirror ? mirrorKey : [MESSAGE_ID, ...(time && !keptAs(time)?.addedLater ? [time] : [])];

  const columns = used.map((column): ComparedColumn => {
    const kept = keptAs(column);
    const forms = kept ? comparedPart(column, kept, adopted !== undefined) : nothingStored(column);
    // A column of `column_types` is NULL in the rows from before it was set.
    return kept?.addedLater && !key.includes(column)
      ? { ...forms, unknown: `(${forms.stored}) IS NULL` }
      : forms;
  });
  if (!isMirror) columns.unshift(messageId(idHolder!, keptAs(idHolder!)));

  const named = used.map((column) =>
    column === time && column.text === 'created_at' ? { ...column, name: column.text } : column,
  );
  return {
    columns,
    fields: used.flatMap((column) => keptAs(column)?.field ?? []),
    translation: {
      shape: { columns: [MESSAGE_ID, ...named], key: key.map(({ id }) => id) },
      ...translate(source, all, mirrorKey, adopted !== undefined),
    },
    unchecked: all
      .filter((column) => !isComparable(column))
      .map(({ name }) => `The column ${name}, which is new or has a new type.`),
  };
}

function comparedPart(column: OutboxColumn, kept: HeldColumn, adopted: boolean): ComparedColumn {
  const forms = compared(column, kept);
  if (column.text === 'dedup_key' && kept.field.type === 'string')
    return { ...forms, stored: withoutRepeatNumber(forms.stored), expected: withoutRepeatNumber };
  const rounded = adopted && roundedType(column);
  if (!rounded) return forms;
  // Somebody else's table has no `_rescued`, and holds only the nearest value.
  return {
    id: column.id,
    stored: `${fieldColumn(kept.field.id)}::VARCHAR`,
    expected: (text) => `(${convert(text, column.type, column.target).value})::VARCHAR`,
    isPostgresText: false,
  };
}

function nothingStored({ id }: Column): ComparedColumn {
  return { id, ...comparableText(builtin('text'), 'string', '(NULL::VARCHAR)', undefined) };
}

function messageId(holder: OutboxColumn, kept: HeldColumn | undefined): ComparedColumn {
  if (!kept) return nothingStored(MESSAGE_ID);
  const value = fieldColumn(kept.field.id);
  const id = holder.text === 'dedup_key' ? `regexp_extract(${value}, ':(\\d+):\\d+$', 1)` : value;
  return { ...nothingStored(MESSAGE_ID), stored: `TRY_CAST(${id} AS BIGINT)::VARCHAR` };
}

function translate(
  { settings }: SourceTable,
  columns: OutboxColumn[],
  key: OutboxColumn[],
  adopted: boolean,
): Omit<Translation, 'shape'> {
  const isMirror = key.length > 0;
  const isDebezium = settings.wire_format === 'debezium';
  const drawn = columns.filter(({ text }) => !text);
  const values = columns.map((column) => {
    const field = fieldPart(drawn.indexOf(column));
    const text = column.text ?? textOf(isMirror ? field : `coalesce(${field}, ${envelopePart(column.name)})`);
    return `${text} AS ${textColumn(column.id)}`;
  });
  const parts = OUTBOX_SHAPE.columns.map(({ id, name }) => `${textColumn(id)} AS ${name}`);
  const misfit = misfitSql(columns, {
    adopted,
    key: key.map(({ id }) => id),
    knownOperations: isMirror || isDebezium,
  });
  const oldText = (column: OutboxColumn) =>
    column.text ? 'NULL::VARCHAR' : textOf(oldFieldPart(drawn.indexOf(column)));
  return {
    rows(spool) {
      const messages = `(SELECT *, ${parts.join(', ')} FROM ${spool})`;
      const names = drawn.map(({ name }) => name);
      const parsed = drawn.length > 0 || isDebezium ? parsedSql(messages, names) : messages;
      const oldKey = key.map((column) => `${oldText(column)} AS old_${column.id}`);
      return `(SELECT *, ${[...values, ...oldKey].join(', ')} FROM ${parsed})`;
    },
    fits: misfit ? `${misfit} IS NULL` : 'true',
    oldKey: isMirror ? key.map(({ id }) => `old_${id}`) : undefined,
  };
}

import { TidebergError } from '../../errors.js';
import { type Field, kindOf, type StructType } from '../model/fields.js';
import type { LayoutTerm, SortTerm } from '../model/table-layout.js';
import { canTransform } from './transforms.js';

interface ParsedTerm {
  column: Field;
  transform: string;
}

const CALL = /^(identity|year|month|day|hour|bucket|truncate)s?\s*(?:\[\s*(\d+)\s*\])?\s*\((.*)\)$/is;
const ORDERING = /^(.*?)(?:\s+(asc|desc))?(?:\s+nulls\s+(first|last))?$/is;
const TIME_UNITS = ['year', 'month', 'day', 'hour'];
const FORMS = 'col, year(col), month(col), day(col), hour(col), bucket(16, col) or truncate(4, col)';

/** Reads terms such as `day(created_at)`, `bucket(16, id)` or `"Region"`. */
export function parsePartitionTerms(terms: string[], schema: StructType): LayoutTerm[] {
  const seen = new Map<string, string>();
  return terms.map((text) => {
    const { column, transform } = parseTerm('partition_by', text, schema);
    const kind = `${column.id} ${TIME_UNITS.includes(transform) ? 'time' : transform}`;
    const earlier = seen.get(kind);
    if (earlier) throw invalid('partition_by', text, `it repeats ${earlier}`, 'Keep one of the two.');
    seen.set(kind, text);
    return { sourceId: column.id, transform };
  });
}

/** Reads the same terms, each followed by an optional `asc` or `desc` and `nulls first` or `nulls last`. */
export function parseSortTerms(terms: string[], schema: StructType): SortTerm[] {
  return terms.map((text) => {
    const isName = schema.fields.some((field) => field.name === text);
    const [, term = text, direction, nulls] = (isName ? null : ORDERING.exec(text.trim())) ?? [];
    const { column, transform } = parseTerm('sort_by', term, schema);
    const descending = direction?.toLowerCase() === 'desc';
    const nullsFirst = nulls ? nulls.toLowerCase() === 'first' : !descending;
    return { sourceId: column.id, transform, descending, nullsFirst };
  });
}

/** The term for a plain column, whatever its name holds. */
export function sortTermOf(columnName: string): string {
  return `"${columnName.replaceAll('"', '""')}"`;
}

function invalid(key: string, text: string, reason: string, remedy: string): TidebergError {
  return new TidebergError('config', `${key} cannot use ${JSON.stringify(text)}: ${reason}.`, { remedy });
}

function parseTerm(key: string, text: string, schema: StructType): ParsedTerm {
  const call = findColumn(text, schema) ? null : CALL.exec(text.trim());
  const name = call?.[1]?.toLowerCase() ?? 'identity';
  let [width, argument] = [call?.[2], call?.[3] ?? text];
  const needsWidth = name === 'bucket' || name === 'truncate';
  if (needsWidth && !width) {
    const { groups } =
      /^\s*(?<width>-?\d+)\s*,(?<column>.*)$/s.exec(argument) ??
      /^(?<column>.*),\s*(?<width>-?\d+)\s*$/s.exec(argument) ??
      {};
    [width, argument] = [groups?.width, groups?.column ?? argument];
  }
  if (needsWidth ? !(Number(width) >= 1 && Number(width) < 2 ** 31) : width) {
    const reason = needsWidth ? `${name} needs a positive 32-bit number` : `${name} takes no number`;
    throw invalid(key, text, reason, `Write ${FORMS}.`);
  }
  const column = findColumn(argument, schema);
  if (!column) {
    const names = schema.fields.slice(0, 30).map((field) => field.name);
    const reason = !call && text.includes('(') ? 'there is no such transform' : 'there is no such column';
    throw invalid(key, text, reason, `Write ${FORMS}, where col is one of: ${names.join(', ')}.`);
  }
  const transform = needsWidth ? `${name}[${Number(width)}]` : name;
  if (!canTransform(transform, column.type)) {
    const reason = `${name} does not apply to a column of type ${kindOf(column.type)}`;
    throw invalid(key, text, reason, 'Choose another transform or column.');
  }
  return { column, transform };
}

/** A quoted name is exact. A bare one is tried as it is, and then folded as SQL would. */
function findColumn(text: string, schema: StructType): Field | undefined {
  const bare = text.trim();
  const quoted = /^"((?:[^"]|"")+)"$/.exec(bare)?.[1]?.replaceAll('""', '"');
  const spellings = quoted ? [quoted] : [text, bare, bare.toLowerCase()];
  return spellings.map((name) => schema.fields.find((field) => field.name === name)).find(Boolean);
}

import type { SourceTable } from '../batch/batch.js';
import type { Shape } from '../batch/shape.js';
import type { Pipeline } from '../control/pipeline.js';
import { hasKind, type TidebergError } from '../errors.js';
import type { Database } from '../postgres/database.js';
import { outboxTable } from '../sources/outbox/settings.js';
import { type InspectedTable, inspectTables } from '../sources/wal/inspect.js';
import { matches, parseTablePattern, quoteTable } from '../sources/wal/table-names.js';
import { outboxSubject } from './outbox-subject.js';

/**
 * - `equal`: the lake has the source's rows and no others.
 * - `kept`: it has each of them, though maybe as it was when inserted.
 * - `once`: it has each of them exactly once, and maybe others that the source has let go.
 * - `latest`: it has the last of them for each key, and maybe rows for keys that the source has let go.
 */
export type Rule = 'equal' | 'kept' | 'once' | 'latest';

/** A table or an outbox, and what must hold for it. */
export interface Subject {
  table: SourceTable;
  rule: Rule;
  shape: Shape;
  from: string;
  filter?: string;
  warnings: string[];
  unchecked: string[];
}

export interface Unverifiable {
  table: SourceTable;
  problem: TidebergError;
}

export async function subjectsOf(
  pipeline: Pipeline,
  database: Database,
): Promise<(Subject | Unverifiable)[]> {
  const { source } = pipeline;
  if (source.kind === 'outbox')
    return [await outboxSubject(pipeline.name, outboxTable(source.settings), database)];
  const subjects: (Subject | Unverifiable)[] = [];
  for (const inspected of await inspectTables(database, source.settings)) {
    subjects.push(await tableSubject(inspected, database));
  }
  return subjects;
}

async function tableSubject(inspected: InspectedTable, database: Database): Promise<Subject | Unverifiable> {
  const { table, problem, rowFilter: filter } = inspected;
  if (problem) return { table, problem };
  const shape = inspected.shape!;
  const common = { table, from: inspected.from!, filter, warnings: inspected.warnings, unchecked: [] };
  if (table.settings.mode !== 'append') return { ...common, rule: 'equal', shape };

  // Appending needs no key, but without one an updated row would look like a lost one.
  const { rows } = await database.query<{ key: number[] }>(
    "SELECT conkey AS key FROM pg_constraint WHERE conrelid = to_regclass($1) AND contype = 'p'",
    [quoteTable({ schema: table.schema!, name: table.name })],
  );
  const usable = rows.find(({ key }) => key.every((id) => shape.columns.some((column) => column.id === id)));
  return { ...common, rule: 'kept', shape: { ...shape, key: usable?.key ?? shape.key } };
}

/** `name` is an outbox's name, or a table's as SQL spells it. */
export function isNamed(table: SourceTable, name: string): boolean {
  if (table.kind === 'outbox') return table.name === name;
  try {
    return matches(parseTablePattern(name), table);
  } catch (error) {
    // Pipelines and outboxes may have any name.
    if (hasKind(error, 'config')) return false;
    throw error;
  }
}

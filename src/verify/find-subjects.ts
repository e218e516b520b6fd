import type { Pipeline } from '../control/pipeline.js';
import type { Database } from '../postgres/database.js';
import { outboxTable } from '../sources/outbox/settings.js';
import { type InspectedTable, inspectTables } from '../sources/wal/inspect.js';
import { quoteTable } from '../sources/wal/table-names.js';
import { outboxSubject } from './outbox-subject.js';
import type { Subject, Unverifiable } from './subject.js';

/** The tables or the outbox of a pipeline, as Postgres has them now. */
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
  if (problem) return { table, problem, paused: inspected.paused };
  const shape = inspected.shape!;
  const common = { table, from: inspected.from!, filter, warnings: inspected.warnings, unchecked: [] };
  if (table.settings.mode !== 'append') return { ...common, rule: 'equal', shape };

  // The parent's key says nothing of its children's rows.
  if (shape.partitions) return { ...common, rule: 'kept', shape };
  // Appending needs no key, but without one an updated row would look like a lost one.
  const { rows } = await database.query<{ key: number[] }>(
    "SELECT conkey AS key FROM pg_constraint WHERE conrelid = to_regclass($1) AND contype = 'p'",
    [quoteTable({ schema: table.schema!, name: table.name })],
  );
  const usable = rows.find(({ key }) => key.every((id) => shape.columns.some((column) => column.id === id)));
  return { ...common, rule: 'kept', shape: { ...shape, key: usable?.key ?? shape.key } };
}

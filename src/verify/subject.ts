import type { SourceTable } from '../batch/batch.js';
import type { Shape } from '../batch/shape.js';
import { hasKind, type TidebergError } from '../errors.js';
import { matches, parseTablePattern } from '../sources/wal/table-names.js';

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
  /** A paused table is skipped, which is no failure. */
  paused?: boolean;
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

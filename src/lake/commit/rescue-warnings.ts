import type { Logger } from 'pino';
import { RESCUED_COLUMN } from '../model/column-map.js';

const QUIET_MS = 10 * 60_000;

/** Warns of a table's first rescued values at once, and of later ones now and then. It never quotes a value. */
export class RescueWarnings {
  private readonly tables = new Map<string, { unreported: number; quietUntil: number }>();

  constructor(private readonly log: Logger) {}

  /** To be called after each commit. */
  note(table: string, destination: string, rescuedValues: number, now = Date.now()): void {
    const { unreported = 0, quietUntil = 0 } = this.tables.get(table) ?? {};
    const values = unreported + rescuedValues;
    if (values === 0) return;
    if (now < quietUntil) return void this.tables.set(table, { unreported: values, quietUntil });
    this.tables.set(table, { unreported: 0, quietUntil: now + QUIET_MS });
    const remedy = `Find them with SELECT * FROM ${destination} WHERE ${RESCUED_COLUMN} IS NOT NULL. If they are common, choose a wider type in column_types.`;
    this.log.warn(
      { table, values, remedy },
      `Values did not fit their columns in ${destination}, which got the nearest value or NULL. Their exact text is in ${RESCUED_COLUMN}.`,
    );
  }
}

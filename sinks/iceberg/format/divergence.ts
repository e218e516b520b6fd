import type { TableMetadata } from './metadata.js';

/** When the built-in catalog last set aside a state of the table that another database had written. */
export const DIVERGED_AT_PROPERTY = 'tideberg.diverged-at-ms';

/** If the other database still runs, its next commit stops one of the two, and a person has had time to come. */
const KEEP_ALL_FILES_MS = 3 * 86_400_000;

/** Whether another database may still need files that this table's own state does not. */
export function hasRecentlyDiverged({ properties }: TableMetadata): boolean {
  return Date.now() < Number(properties[DIVERGED_AT_PROPERTY] ?? 0) + KEEP_ALL_FILES_MS;
}

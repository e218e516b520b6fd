import type { TableSettings } from '../../batch/table-settings.js';

export interface WalSettings {
  /** Names as SQL spells them, or `schema.*`. */
  tables: string[];
  /** The role that saved the pipeline. Only what it may read is exported. */
  author: string;
  slot: string;
  /** The name of our publication for every kind of change. `insertsPublication` names the other one. */
  publication: string;
  /** The user's own publication, which is read instead of ours and never altered. */
  userPublication?: string;
  defaults: TableSettings;
  /** Settings for single tables, by table name as SQL spells it. */
  overrides: Record<string, Partial<TableSettings>>;
  flushIntervalMs: number;
  /** A flush starts as soon as this many changes are pending. */
  batchSize?: number;
  transport: 'auto' | 'stream' | 'sql';
  /** A table with a longer row stops. */
  maxRowBytes: number;
  /** Caps what copies read from Postgres. */
  copyBytesPerSecond?: number;
}

/** Inserts alone need no replica identity, so tables in `append` mode have a publication of their own. */
export const insertsPublication = (settings: WalSettings): string => `${settings.publication}_inserts`;

export function publicationsOf(settings: WalSettings): string[] {
  return settings.userPublication
    ? [settings.userPublication]
    : [settings.publication, insertsPublication(settings)];
}

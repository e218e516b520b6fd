import type { SourceTable } from '../../batch/batch.js';
import type { TableSettings } from '../../batch/table-settings.js';

export interface OutboxSettings {
  outbox: string;
  /** The role that saved the pipeline, which must be able to read the messages. */
  author: string;
  table: TableSettings;
  flushIntervalMs: number;
  /** A commit starts as soon as this many messages are waiting. */
  batchSize: number;
  /** A longer message becomes a dead letter. */
  maxRowBytes: number;
}

export function outboxTable({ outbox, table }: OutboxSettings): SourceTable {
  return { kind: 'outbox', id: outbox, name: outbox, settings: table };
}

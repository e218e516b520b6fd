// A database that is restored from an older backup issues ids again, so an id alone does not name a message.

import type { OutboxColumn } from './columns.js';

/** How a table's rows are told apart when messages come a second time. */
export interface MessageIdentity {
  /** Ids of the columns to compare. Empty if only the whole row will do. */
  identity: number[];
  /** Id of the column that holds `dedup_key`. */
  dedupKey?: number;
}

export function messageIdentity(columns: OutboxColumn[]): MessageIdentity {
  const find = (text: string) => columns.find((column) => column.text === text && column.target !== 'date');
  const dedupKey = columns.find(({ text, target }) => text === 'dedup_key' && target === 'string')?.id;
  const id = dedupKey ?? find('outbox_id')?.id;
  const witness = find('created_at') ?? find('payload');
  const witnesses = witness
    ? [witness]
    : columns.filter(({ name, text }) => text && ['ts_ms', 'after'].includes(name));
  const known = id !== undefined && witnesses.length > 0;
  return { identity: known ? [id, ...witnesses.map((column) => column.id)] : [], dedupKey };
}

const ENVELOPE_TYPES = { before: 'jsonb', after: 'jsonb', source: 'jsonb', op: 'text', ts_ms: 'int8' };

export type EnvelopeField = keyof typeof ENVELOPE_TYPES;

/** The columns of a Debezium record in their order, with their Postgres types. Tables and outboxes share them. */
export const ENVELOPE = Object.entries(ENVELOPE_TYPES).map(([name, type]) => ({
  name: name as EnvelopeField,
  type,
}));

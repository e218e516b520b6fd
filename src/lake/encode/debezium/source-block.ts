import { createRequire } from 'node:module';
import type { SourceTable } from '../../../batch/batch.js';
import { literal } from '../../../batch/duckdb-sql.js';
import type { Shape } from '../../../batch/shape.js';
import type { SinkContext } from '../../../batch/sink.js';

const { version } = createRequire(import.meta.url)('#package.json') as { version: string };

/** Where rows come from. */
export interface Provenance {
  table: SourceTable;
  shape: Shape;
  relay: Pick<SinkContext, 'pipeline' | 'databaseName'>;
}

/** SQL for numbers. A row of a copy has no transaction. */
interface LogPosition {
  micros: string;
  lsn: string;
  transaction?: { xid: string; commitLsn: string };
}

/** SQL for a record's `source`, with the fields of Debezium's Postgres connector in its order. */
export function sourceJson({ table, relay }: Provenance, { micros, lsn, transaction }: LogPosition): string {
  const constant = (value: string | null | undefined) => literal(JSON.stringify(value ?? null));
  const quoted = (number: string) => `'\\"', ${number}, '\\"'`;
  const fields = {
    version: constant(version),
    connector: constant('postgresql'),
    name: constant(relay.pipeline),
    ts_ms: `${micros} // 1000`,
    snapshot: constant(String(!transaction)),
    db: constant(relay.databaseName),
    sequence: `'"[', ${transaction ? quoted(transaction.commitLsn) : "'null'"}, ',', ${quoted(lsn)}, ']"'`,
    ts_us: micros,
    ts_ns: `${micros}, '000'`,
    schema: constant(table.schema),
    table: constant(table.name),
    txId: transaction?.xid ?? constant(null),
    lsn,
    xmin: constant(null),
    origin: constant(null),
    origin_lsn: constant(null),
  };
  return objectJson(Object.entries(fields));
}

/** Each value is SQL for JSON text, or for several parts of it with commas between them. */
export function objectJson(members: [name: string, value: string][]): string {
  const parts = members.map(
    ([name, value], index) => `${literal(`${index > 0 ? ',' : ''}${JSON.stringify(name)}:`)}, ${value}`,
  );
  return `concat(${["'{'", ...parts, "'}'"].join(', ')})`;
}

import { literal } from '../../../batch/duckdb-sql.js';
import { ENVELOPE } from '../debezium/envelope.js';
import { jsonOf, textOf } from './exact-json.js';
import { envelopePart } from './messages.js';

const PUBLISHED_MS = 'epoch_ms(TRY_CAST(created_at AS TIMESTAMP))';

/** A payload that is an envelope already is passed on as it is. Any other is wrapped in one. */
export function debeziumColumns(outbox: string): { name: string; type: string; text: string }[] {
  const either = (passedOn: string, made: string) =>
    `CASE WHEN envelope IS NULL THEN ${made} ELSE ${passedOn} END`;
  const source = `CAST(json_object('connector', 'tideberg', 'name', ${literal(outbox)}, 'ts_ms', ${PUBLISHED_MS},
    'snapshot', 'false', 'table', ${literal(outbox)}, 'outbox_id', CAST(outbox_id AS BIGINT)) AS VARCHAR)`;
  const letter =
    "CASE op WHEN 'insert' THEN 'c' WHEN 'update' THEN 'u' WHEN 'delete' THEN 'd' WHEN 'truncate' THEN 't' END";
  const given = textOf(envelopePart('ts_ms'));
  const texts = {
    before: either(jsonOf(envelopePart('before')), "CASE WHEN op = 'delete' THEN payload END"),
    after: either(
      jsonOf(envelopePart('after')),
      "CASE WHEN op NOT IN ('delete', 'truncate') THEN payload END",
    ),
    source: `coalesce(${jsonOf(envelopePart('source'))}, ${source})`,
    op: `CASE WHEN op = 'insert' AND ${envelopePart('op')} = '"r"' THEN 'r' ELSE ${letter} END`,
    ts_ms: `coalesce(${given}, CAST(${PUBLISHED_MS} AS VARCHAR))`,
  };
  return ENVELOPE.map((column) => ({ ...column, text: texts[column.name] }));
}

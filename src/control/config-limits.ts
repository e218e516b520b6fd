import { TidebergError } from '../errors.js';

// `tide.check_limits` enforces the same limits when a pipeline is saved. They are repeated here because
// `doctor`, `query` and `verify` also work on a schema that is too old to have that function.

const MOST_BYTES = 1024 * 1024;
const MOST_LEVELS = 16;
const MOST_TABLES = 10_000;
const LONGEST_NUMBER = 100;

const TOO_LARGE = 'config is larger than 1 MiB';
const TOO_DEEP = `config is nested more than ${MOST_LEVELS} levels deep`;

/**
 * SQL that names the limit which the row `c` of `tide.relay_outbox_config` exceeds, or gives NULL. It is
 * measured in Postgres, so that such a row never reaches the relay's memory. The order matters: each check
 * makes the next one cheap and safe.
 */
export const EXCESS_SQL = `CASE
  WHEN pg_column_size(c.tables) > ${2 * MOST_BYTES} THEN 'list of tables is larger than 1 MiB'
  WHEN cardinality(c.tables) > ${MOST_TABLES} THEN 'list of tables has more than 10,000 entries'
  WHEN (SELECT sum(octet_length(entry)) FROM unnest(c.tables) entry) > ${MOST_BYTES}
    THEN 'list of tables is larger than 1 MiB'
  WHEN pg_column_size(c.config) > ${8 * MOST_BYTES} THEN '${TOO_LARGE}'
  WHEN pg_column_size(jsonb_path_query_first(c.config, '$')) > ${8 * MOST_BYTES} THEN '${TOO_LARGE}'
  WHEN c.config @? 'strict $.**{${MOST_LEVELS + 1}}' THEN '${TOO_DEEP}'
  WHEN EXISTS (SELECT FROM jsonb_path_query(c.config, 'strict $.** ? (@.type() == "number")') number
               WHERE length(number::text) > ${LONGEST_NUMBER})
    THEN 'config has a number of more than ${LONGEST_NUMBER} characters'
  WHEN octet_length(c.config::text) > ${MOST_BYTES} THEN '${TOO_LARGE}'
END`;

export function pastLimit(excess: string): TidebergError {
  return new TidebergError('config', `The ${excess}.`, {
    remedy:
      'Save a smaller pipeline: use schema.* and settings for the whole pipeline, or split it into several.',
  });
}

/** Checks a config that did not come from Postgres. It must run before any code that recurses into the config. */
export function requireWithinLimits(config: unknown): void {
  let values = [config];
  for (let level = 0; values.length > 0; level++) {
    if (level > MOST_LEVELS) throw pastLimit(TOO_DEEP);
    values = values.flatMap((value): unknown[] =>
      value && typeof value === 'object' ? Object.values(value) : [],
    );
  }
  if (Buffer.byteLength(JSON.stringify(config)) > MOST_BYTES) throw pastLimit(TOO_LARGE);
}

import type { Client, ClientConfig, QueryResultRow } from 'pg';

export interface Queryable {
  query<Row extends QueryResultRow = QueryResultRow>(
    text: string,
    values?: unknown[],
  ): Promise<{ rows: Row[]; rowCount: number | null }>;
}

/**
 * The process's connections to Postgres, within `--max-connections`. Short work may share the connection
 * that holds the locks, so it never waits for long work.
 */
export interface Database extends Queryable {
  /** Short work in one transaction. Only `transaction` may be queried inside. */
  transaction<T>(work: (transaction: Queryable) => Promise<T>): Promise<T>;
  /** Long work on a connection of its own, which is closed if the work throws or the signal aborts. */
  session<T>(work: (client: Client) => Promise<T>, signal?: AbortSignal): Promise<T>;
  /** How many sessions could start now without waiting. */
  spareSessions(): number;
  /** For a replication connection: `--replication-url`, or else the ordinary one. */
  replicationConfig(): Promise<ClientConfig>;
}

/** A server that is too old to have one of these is not asked to set it. */
const NEWER_SETTINGS = {
  transaction_timeout: '0',
  idle_session_timeout: '0',
  // It can forbid reading views, such as those of the tide schema.
  restrict_nonsystem_relation_kind: '',
};

const whereKnown = ([name, value]: [string, string], local = false) =>
  `SELECT pg_catalog.set_config('${name}', '${value}', ${local})
   WHERE pg_catalog.current_setting('${name}', true) IS NOT NULL`;

/** Begins a transaction that may idle, and leaves the session's own settings as they are. */
export const BEGIN_WITHOUT_TIMEOUTS = [
  'BEGIN',
  'SET LOCAL idle_in_transaction_session_timeout = 0',
  whereKnown(['transaction_timeout', '0'], true),
].join('; ');

/**
 * Run on every connection, so that no default of the server, the database or the role can end a session or change
 * what it reads. They are set after connecting because poolers refuse most start-up parameters.
 */
export const SESSION_SETTINGS = [
  // What can end a session or a statement.
  'SET statement_timeout = 0',
  'SET lock_timeout = 0',
  'SET idle_in_transaction_session_timeout = 0',
  ...Object.entries(NEWER_SETTINGS).map((setting) => whereKnown(setting)),
  'SET exit_on_error = off',
  'SET default_transaction_read_only = off',
  "SET default_transaction_isolation = 'read committed'",

  // One text form for every value.
  "SET client_encoding = 'UTF8'",
  "SET DateStyle = 'ISO, YMD'",
  "SET IntervalStyle = 'postgres'",
  "SET TimeZone = 'UTC'",
  "SET bytea_output = 'hex'",
  "SET xmlbinary = 'base64'",
  "SET xmloption = 'content'",
  'SET extra_float_digits = 3',
  "SET lc_monetary = 'C'",
  'SET quote_all_identifiers = off',

  // What a statement means.
  'SET standard_conforming_strings = on',
  "SET backslash_quote = 'safe_encoding'",
  'SET array_nulls = on',
  'SET transform_null_equals = off',
  'SET search_path = pg_catalog',
  // A policy then raises an error instead of hiding rows.
  'SET row_security = off',
  // With a limit, a GIN index returns a random part of the rows.
  'SET gin_fuzzy_search_limit = 0',

  // What it costs. Without TID scans, each piece of a copy would read the whole table.
  'SET enable_tidscan = on',
  'SET jit = off',
  "SET client_min_messages = 'warning'",

  // An offset must be on disk before the slot moves past it.
  "SELECT set_config('synchronous_commit', 'local', false) WHERE current_setting('synchronous_commit') = 'off'",
].join('; ');

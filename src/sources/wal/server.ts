import { TidebergError } from '../../errors.js';
import type { Database } from '../../postgres/database.js';
import { type LegacyEncoding, legacyEncodingOf } from '../../postgres/encoding.js';

/** The facts about the Postgres server that are read once, when a pipeline starts. */
export interface SourceServer {
  version: number;
  role: string;
  walLevel: string;
  /** The schemas in which the application finds an unqualified name. */
  searchPath: string[];
  /** The fraction digits of `money` in the application's locale. */
  moneyScale: number;
  /** Undefined for UTF8. */
  encoding: LegacyEncoding | undefined;
  /** `wal_sender_timeout`, or zero if there is none. */
  senderTimeoutMs: number;
  /** `synchronous_standby_names` has a `*`, so our replication connection could become a synchronous standby. */
  anyStandbyCounts: boolean;
}

const OLDEST_VERSION = 140000;

export async function readServer(database: Pick<Database, 'transaction'>): Promise<SourceServer> {
  return database.transaction(async (transaction) => {
    const encoding = await legacyEncodingOf(transaction);
    await transaction.query('SET LOCAL lc_monetary TO DEFAULT; SET LOCAL search_path TO DEFAULT');
    const { rows } = await transaction.query<Omit<SourceServer, 'encoding'>>(`
      SELECT pg_catalog.current_setting('server_version_num')::int AS version,
             current_user AS role,
             pg_catalog.current_setting('wal_level') AS "walLevel",
             pg_catalog.current_schemas(false)::pg_catalog.text[] AS "searchPath",
             pg_catalog.scale(1::pg_catalog.money::numeric) AS "moneyScale",
             pg_catalog.strpos(pg_catalog.current_setting('synchronous_standby_names'), '*')
               OPERATOR(pg_catalog.>) 0 AS "anyStandbyCounts",
             (SELECT setting::int FROM pg_catalog.pg_settings
              WHERE name OPERATOR(pg_catalog.=) 'wal_sender_timeout') AS "senderTimeoutMs"`);
    const server = rows[0]!;
    // If the relay's role is named tide, "$user" puts our own schema first in the search path.
    return { ...server, encoding, searchPath: server.searchPath.filter((schema) => schema !== 'tide') };
  });
}

/** Before 15.6 and 16.2, Postgres sends NULL for a column's default in an old row that predates the column. */
export function oldRowsLackDefaults({ version }: SourceServer): boolean {
  return (version >= 150000 && version < 150006) || (version >= 160000 && version < 160002);
}

export function requireLogicalDecoding(server: SourceServer): void {
  if (server.version < OLDEST_VERSION) {
    throw new TidebergError('blocked', 'Table pipelines need Postgres 14 or later.', {
      remedy: 'Upgrade the server.',
    });
  }
  if (server.walLevel !== 'logical') {
    throw new TidebergError(
      'unavailable',
      `Table pipelines need wal_level = logical, and this server has ${server.walLevel}.`,
      { remedy: 'Run ALTER SYSTEM SET wal_level = logical; and restart Postgres.' },
    );
  }
}

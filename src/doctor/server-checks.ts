import { formatBytes } from '../observe/units.js';
import type { Queryable } from '../postgres/database.js';
import { failed, type Finding, passed, warning } from './finding.js';

/** The sql transport decodes up to 1 GiB of WAL in a call, and Postgres keeps the result in a temporary file. */
const USUAL_TEMP_BYTES = 2 * 2 ** 30;

/** Names are quoted as SQL needs them, for the remedies. */
export interface ServerFacts {
  version: string;
  major: number;
  role: string;
  database: string;
  encoding: string;
  mayCreate: boolean;
  mayReplicate: boolean;
  settings: Record<string, string>;
  senders: number;
}

/** Calls no WAL function: Aurora refuses them without logical replication, which outboxes do not need. */
export async function readFacts(database: Queryable): Promise<ServerFacts> {
  const { rows } = await database.query<ServerFacts>(
    `SELECT current_setting('server_version') AS version,
            current_setting('server_version_num')::int / 10000 AS major,
            quote_ident(current_user) AS role,
            quote_ident(current_database()) AS database,
            current_setting('server_encoding') AS encoding,
            has_database_privilege(current_database(), 'CREATE') AS "mayCreate",
            EXISTS (SELECT FROM pg_roles
                    WHERE rolname = current_user AND (rolsuper OR rolreplication)
                       OR rolname = 'rds_replication' AND pg_has_role(oid, 'MEMBER')) AS "mayReplicate",
            (SELECT json_object_agg(name, setting) FROM pg_settings WHERE name ~ 'wal|slot|^temp_file_limit$|^session_replication_role$') AS settings,
            (SELECT count(*)::int FROM pg_stat_replication) AS senders`,
  );
  return rows[0]!;
}

export function checkServer(facts: ServerFacts, installed: boolean): Finding[] {
  const { version, major, role, database } = facts;
  const findings = [
    major >= 14
      ? passed('version', `Postgres ${version}`)
      : failed('version', `Postgres ${version} is too old.`, 'Upgrade to Postgres 14 or later.'),
  ];
  if (facts.encoding === 'SQL_ASCII') {
    findings.push(
      warning(
        'encoding',
        'The database is SQL_ASCII, so its text is read as UTF-8. Other bytes get stand-ins, and are rescued.',
        'Convert text that is in another encoding with convert_from(), or store it as bytea.',
      ),
    );
  }
  findings.push(...checkSettings(facts));
  if (installed) return [...findings, passed('schema', 'Schema tide is installed.')];
  return [
    ...findings,
    facts.mayCreate
      ? passed('schema', 'Schema tide is not installed yet, and this role may install it.')
      : failed(
          'schema',
          `${role} may not create schema tide.`,
          `GRANT CREATE ON DATABASE ${database} TO ${role};`,
        ),
  ];
}

/** The relay overrides every setting that could disturb it, except these, which only a superuser may set. */
function checkSettings({ settings, role, database }: ServerFacts): Finding[] {
  const remedy = (setting: string) => `ALTER ROLE ${role} IN DATABASE ${database} SET ${setting};`;
  const findings = [];
  if (settings.session_replication_role === 'replica') {
    findings.push(
      warning(
        'settings',
        'session_replication_role is replica, so the triggers and foreign keys of schema tide do not act for the relay.',
        remedy('session_replication_role = origin'),
      ),
    );
  }
  const tempBytes = Number(settings.temp_file_limit) * 1024;
  if (tempBytes >= 0 && tempBytes < USUAL_TEMP_BYTES) {
    findings.push(
      warning(
        'settings',
        `temp_file_limit is ${formatBytes(tempBytes)}, and the sql transport cannot read a backlog that needs more.`,
        remedy("temp_file_limit = '4GB'"),
      ),
    );
  }
  return findings;
}

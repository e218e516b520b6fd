import { codeOf, messageOf, TidebergError } from '../../../errors.js';
import type { Database } from '../../../postgres/database.js';
import type { Server } from '../server.js';
import type { WalSettings } from '../settings.js';
import type { PublicationDescription } from './describe.js';
import { insertsPublication, missingPublication, publicationsOf } from './plan.js';
import { quoteIdentifier, quoteTable, spellIdentifier } from '../table-names.js';

/** Longer than `deadlock_timeout`, after which autovacuum gives way. */
const LOCK_TIMEOUT = '1500ms';
/** The lock is taken, or the table changed since it was described. The next look will tell. */
const TRY_AGAIN = new Set(['55P03', '40P01', '42P01', '3F000', '42704', '42710']);

/** Creates our publications where they are missing, and returns a mark that changes if one is made anew. */
export async function ensurePublications(
  database: Database,
  settings: WalSettings,
  server: Server,
): Promise<string> {
  const read = async () => {
    const { rows } = await database.query<{ oid: number; name: string; generated: string | null }>(
      `SELECT oid, pubname AS name, to_jsonb(p) ->> 'pubgencols' AS generated
       FROM pg_publication p WHERE pubname = ANY ($1::name[])`,
      [publicationsOf(settings)],
    );
    return rows;
  };
  const existing = await read();
  // One from before an upgrade to Postgres 18 makes updates fail on a FULL table with a generated column.
  for (const { name, generated } of settings.userPublication ? [] : existing) {
    if (generated === 'n')
      await database.query(
        `ALTER PUBLICATION ${quoteIdentifier(name)} SET (publish_generated_columns = stored)`,
      );
  }
  for (const name of publicationsOf(settings)) {
    if (existing.some((publication) => publication.name === name)) continue;
    if (settings.userPublication) throw missingPublication(name);
    const options = ['publish_via_partition_root = true'];
    if (name === insertsPublication(settings)) options.push("publish = 'insert'");
    if (server.version >= 180000) options.push('publish_generated_columns = stored');
    try {
      await database.query(`CREATE PUBLICATION ${quoteIdentifier(name)} WITH (${options.join(', ')})`);
    } catch (cause) {
      if (codeOf(cause) !== '42501') throw cause;
      throw new TidebergError('denied', `Cannot create a publication: ${messageOf(cause)}`, {
        remedy:
          `Grant CREATE on the database to ${spellIdentifier(server.role)}, ` +
          'or have an owner create a publication and name it in the "publication" setting.',
        cause,
      });
    }
  }
  return markOf(await read());
}

export function markOf(publications: Pick<PublicationDescription, 'oid'>[]): string {
  return publications
    .map((publication) => publication.oid)
    .sort()
    .join();
}

interface PublicationEdit {
  publication: string;
  action: 'ADD' | 'DROP';
  table: { oid: number; schema: string; name: string };
}

/** What it takes for our publications to hold the wanted tables and no others. Removals come first. */
export function publicationEdits(
  publications: PublicationDescription[],
  wanted: Omit<PublicationEdit, 'action'>[],
): PublicationEdit[] {
  const key = (publication: string, table: { oid: number }) => `${table.oid} ${publication}`;
  const present = publications.flatMap(({ name, tables }) =>
    tables.map((table) => ({ publication: name, table })),
  );
  const without = (entries: typeof wanted, others: typeof wanted, action: PublicationEdit['action']) => {
    const excluded = new Set(others.map((entry) => key(entry.publication, entry.table)));
    return entries
      .filter((entry) => !excluded.has(key(entry.publication, entry.table)))
      .map((entry) => ({ ...entry, action }));
  };
  return [...without(present, wanted, 'DROP'), ...without(wanted, present, 'ADD')];
}

/** Returns the lasting failures by table oid. The lock that an edit takes does not hold up writers. */
export async function applyEdits(
  database: Database,
  edits: PublicationEdit[],
  patient: boolean,
): Promise<Map<number, TidebergError>> {
  const failures = new Map<number, TidebergError>();
  let timeout = patient ? LOCK_TIMEOUT : '10ms';
  for (const { publication, action, table } of edits) {
    try {
      await database.transaction((transaction) =>
        transaction.query(
          `SET LOCAL lock_timeout = '${timeout}';
           ALTER PUBLICATION ${quoteIdentifier(publication)} ${action} TABLE ONLY ${quoteTable(table)}`,
        ),
      );
    } catch (cause) {
      const code = codeOf(cause) ?? '';
      if (code === '55P03') timeout = '10ms';
      if (TRY_AGAIN.has(code)) continue;
      if (!/^(42|22|0A)/.test(code)) throw cause;
      const remedy = "Make the relay's role an owner of the table and of the publication.";
      failures.set(
        table.oid,
        new TidebergError('table', `Cannot publish it: ${messageOf(cause)}`, { remedy, cause }),
      );
    }
  }
  return failures;
}

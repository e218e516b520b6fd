import pg from 'pg';
import type { Server } from '../server.js';
import { TABLES, unchecked, userTables, type UserTable } from './seed.js';

export const PIPELINE = 'replay';

const GIVE_IDENTITIES = `
  DO $$ DECLARE name text; BEGIN
    FOR name IN SELECT sql FROM (${TABLES}) t WHERE NOT "hasIdentity" LOOP
      EXECUTE format('ALTER TABLE %s REPLICA IDENTITY FULL', name);
    END LOOP;
  END $$`;

/** What it took to get a migration through. */
export interface Applied {
  /** Tables on which Postgres refuses it while they are published. */
  paused: string[];
  /** Tables whose generated rows it cannot take, as when it adds a constraint that they break. */
  emptied: string[];
}

/** Applies a migration as one transaction. `caughtUp` waits for the relay. */
export async function applyMigration(
  db: Server,
  sql: string,
  caughtUp: () => Promise<unknown>,
): Promise<Applied> {
  const paused: UserTable[] = [];
  const emptied: UserTable[] = [];
  const forPaused = (action: string) =>
    paused
      .map((table) => `SELECT tide.relay_${action}_table('${PIPELINE}', ${pg.escapeLiteral(table.sql)});`)
      .join('');
  for (;;) {
    try {
      await db.query(
        `${forPaused('pause')}\n${sql}\n; RESET search_path; ${GIVE_IDENTITIES}; ${forPaused('resume')}`,
      );
      return { paused: paused.map(({ id }) => id), emptied: emptied.map(({ id }) => id) };
    } catch (error) {
      if (!(error instanceof pg.DatabaseError)) throw error;
      await db.query('ROLLBACK');
      const tables = await userTables(db);
      const complaint = `${error.message} ${error.detail} ${error.table}`;
      if (/publi(cation|shes)/.test(complaint)) {
        const table = namedIn(complaint, tables).find(
          ({ oid }) => !paused.some((other) => other.oid === oid),
        );
        if (!table) throw error;
        paused.push(table);
        continue;
      }
      // Cardinality, data and constraint errors, pending trigger events, and the migration's own checks.
      if (!/^(21|22|23|55006|P0001)/.test(error.code!)) throw error;
      const filled = tables.filter(({ rows }) => rows > 0);
      const suspects = [namedIn(error.table ?? '', filled), namedIn(sql, filled), filled].find(
        (some) => some.length > 0,
      );
      if (!suspects) throw error;
      await unchecked(db, suspects.map((table) => `DELETE FROM ${table.sql};`).join(''));
      emptied.push(...suspects);
      await caughtUp();
    }
  }
}

function namedIn(text: string, tables: UserTable[]): UserTable[] {
  const words = new Set(text.toLowerCase().split(/\W+/));
  return tables.filter(({ id }) => words.has(id.split('.').at(-1)!.toLowerCase()));
}

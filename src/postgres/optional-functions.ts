import { codeOf } from '../errors.js';
import type { Queryable } from './database.js';

/** Managed services leave out or refuse some of Postgres's functions. Aurora does so with those on WAL. */
export async function valueIfAllowed<T>(database: Queryable, query: string): Promise<T | undefined> {
  try {
    return (await database.query<{ value: T | null }>(query)).rows[0]?.value ?? undefined;
  } catch (error) {
    // The classes of SQLSTATE for an unsupported feature, a missing function or right, a wrong state, and a raise.
    if (/^(0A|42|55|P0|XX)...$/.test(codeOf(error) ?? '')) return undefined;
    throw error;
  }
}

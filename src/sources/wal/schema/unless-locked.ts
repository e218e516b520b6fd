import type { QueryResultRow } from 'pg';
import { codeOf } from '../../../errors.js';
import type { Database } from '../../../postgres/database.js';

export type Transactor = Pick<Database, 'transaction'>;

const LOCK_NOT_AVAILABLE = '55P03';

/**
 * Runs a query that locks a table, and returns undefined instead of waiting for the lock. It runs on the
 * connection that all pipelines share, where a wait would hold them all up.
 */
export async function queryUnlessLocked<Row extends QueryResultRow>(
  database: Transactor,
  text: string,
  values: unknown[],
): Promise<Row[] | undefined> {
  try {
    return await database.transaction(async (transaction) => {
      await transaction.query("SET LOCAL lock_timeout = '1ms'");
      return (await transaction.query<Row>(text, values)).rows;
    });
  } catch (error) {
    if (codeOf(error) === LOCK_NOT_AVAILABLE) return undefined;
    throw error;
  }
}

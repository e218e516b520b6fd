// Adds to a table's spools the generated columns that the stream lacks. schema/computed-columns.ts chooses them.

import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import pg, { type Client } from 'pg';
import type { Spool } from '../../../batch/batch.js';
import { SpoolWriter } from '../../../batch/spool-writer.js';
import { TidebergError } from '../../../errors.js';
import type { SourceContext } from '../../source.js';
import { rowTooLong } from '../decode/long-rows.js';
import { TABLE_OID } from '../schema/computed-columns.js';
import { type ColumnDefinition, columnOf, type Computation } from '../schema/definition.js';
import type { TrackedTable } from '../tables/tracked-table.js';
import { extendSpool, IncompleteInputs } from './extend-spool.js';
import { Formulas } from './formula.js';

/** The pipeline's loop waits for this work, so neither a lock nor a slow function may hold it for long. */
const BEGIN = "BEGIN READ ONLY; SET LOCAL lock_timeout = '1s'; SET LOCAL statement_timeout = '30s'";
/** These SQLSTATE classes tell of the server or the connection, and not of the expression. */
const SERVER_TROUBLE = /^(08|53|57P|58)/;

const formulasByTable = new WeakMap<TrackedTable, Formulas>();

export interface ComputingContext {
  context: SourceContext;
  maxRowBytes: number;
}

interface ComputedColumn {
  column: ColumnDefinition;
  computation: Computation;
}

/**
 * Returns the spools with their computed columns, in new files that are added to `scratch` for the caller to remove.
 * Throws an error of kind `table` or `needs-copy` if a value cannot be had for certain.
 */
export async function withComputedColumns(
  shared: ComputingContext,
  table: TrackedTable,
  spools: Spool[],
  scratch: SpoolWriter[],
): Promise<Spool[]> {
  const wanted = computedColumnsOf(table).filter((each) => spools.some((spool) => lacks(spool, each)));
  if (wanted.length === 0) return spools;
  const { database, signal } = shared.context;
  return database.session(async (client) => {
    await client.query(BEGIN);
    let extended = spools;
    for (const computed of wanted) {
      extended = await addColumn(shared, client, table, computed, extended, scratch).catch(
        (error: unknown) => {
          throw explained(error, table, computed.column.name);
        },
      );
    }
    // This also undoes any setting that a function has changed.
    await client.query('ROLLBACK');
    return extended;
  }, signal);
}

/** After DROP EXPRESSION, a log table's older changes still need the expression. A mirror is copied again. */
function computedColumnsOf({ definition, earlierDefinitions }: TrackedTable): ComputedColumn[] {
  const earlier = earlierDefinitions.flatMap(({ layout }) =>
    layout.columns.filter(({ computed }) => computed),
  );
  return definition!.columns.flatMap((column) => {
    const computation = column.computed ?? earlier.findLast(({ id }) => id === column.id)?.computed;
    return computation && column.excludedAs === undefined ? { column, computation } : [];
  });
}

/** A change from before an input was added is older than the generated column too. */
function lacks(spool: Spool, { column, computation }: ComputedColumn): boolean {
  const has = (id: number) => spool.columns.some((each) => each.id === id);
  return !has(column.id) && computation.inputs.every((id) => id === TABLE_OID || has(id));
}

async function addColumn(
  { context, maxRowBytes }: ComputingContext,
  client: Client,
  table: TrackedTable,
  computed: ComputedColumn,
  spools: Spool[],
  scratch: SpoolWriter[],
): Promise<Spool[]> {
  const { column, computation } = computed;
  const { oid, key, partitioned } = table.definition!;
  if (!formulasByTable.has(table)) formulasByTable.set(table, new Formulas());
  const formula = await formulasByTable.get(table)!.read(client, oid, column.id, computation);
  if (!formula) {
    if (!table.isLogTable) throw cannotCompute(table, column.name, 'its expression has changed');
    const warning = `The expression of ${column.name} was gone before its last changes were read, so it is NULL in those.`;
    table.setWarnings([...new Set([...table.warnings, warning])]);
    return spools;
  }
  const extended = [];
  for (const spool of spools) {
    if (!lacks(spool, computed)) {
      extended.push(spool);
      continue;
    }
    const isThroughRoot = partitioned && !spool.partitions;
    if (isThroughRoot && computation.inputs.includes(TABLE_OID))
      throw cannotCompute(table, column.name, 'a change does not tell its partition');
    const writer = new SpoolWriter(join(context.spoolDir, `${randomUUID()}.changes`));
    scratch.push(writer);
    const extension = {
      column: columnOf(column),
      inputs: computation.inputs,
      formula,
      tableOid: oid,
      identity: spool.key ?? (isThroughRoot ? key : []),
      maxRowBytes,
      tooLong: () => rowTooLong(table.id, undefined, maxRowBytes),
    };
    extended.push(await extendSpool(client, spool, extension, writer));
  }
  return extended;
}

/** Postgres's own message may quote a value, so only its code is passed on. */
function explained(error: unknown, table: TrackedTable, column: string): unknown {
  if (error instanceof IncompleteInputs) {
    const cause = 'an update left out one of its inputs, as a large value that did not change';
    return cannotCompute(
      table,
      column,
      cause,
      'With REPLICA IDENTITY FULL, later updates carry all inputs. ',
    );
  }
  if (!(error instanceof pg.DatabaseError)) return error;
  if (SERVER_TROUBLE.test(error.code ?? '')) return error;
  const cause = error.code === '55P03' ? 'a lock was not free' : `it failed with SQLSTATE ${error.code}`;
  return cannotCompute(table, column, cause);
}

/** A copy reads the stored values, and so mends a mirror. A log table's changes wait in the slot. */
function cannotCompute(table: TrackedTable, column: string, cause: string, advice = ''): TidebergError {
  return new TidebergError(
    table.isLogTable ? 'table' : 'needs-copy',
    `The generated column ${column} of ${table.id} cannot be computed: ${cause}.`,
    { remedy: `${advice}To go on without the column, list it in "exclude_columns".` },
  );
}

import pg from 'pg';
import type { SourceTable } from '../batch/batch.js';
import type { TidebergError } from '../errors.js';
import { redact } from '../redaction.js';
import { catchUp, stoppedTables } from './catch-up.js';
import type { TableVerdict } from './report.js';
import type { Subject, Unverifiable } from './subject.js';
import { type VerifyContext, verifyTables } from './verify.js';

const differs = ({ status }: TableVerdict) => status === 'different';

const sourceOf = (subjects: (Subject | Unverifiable)[], id: string) =>
  subjects.find(({ table }) => table.id === id)!.table;

export function suggestRepair(subjects: (Subject | Unverifiable)[], verdict: TableVerdict): TableVerdict {
  if (!differs(verdict)) return verdict;
  return { ...verdict, remedy: refusalToCopy(subjects, verdict) ?? 'To mend it: tideberg verify --repair' };
}

/**
 * Says why a table is not to be copied again, if so. A repair never removes a row from a log, and never adds one that
 * would double another.
 */
function refusalToCopy(subjects: (Subject | Unverifiable)[], verdict: TableVerdict): string | undefined {
  const { kind, settings } = sourceOf(subjects, verdict.table);
  const isDebezium = settings.wire_format === 'debezium';
  if (kind === 'table') {
    if (!isDebezium && settings.mode !== 'changelog') return undefined;
    const names = [verdict.pipeline, verdict.table].map((name) => pg.escapeLiteral(name)).join(', ');
    return (
      'A log is never rewritten, and it is not told of rows that DDL changes. If it is only behind, run the relay. ' +
      `To append a new copy, which hides the changes that are made while it starts: SELECT tide.relay_resync(${names});`
    );
  }
  // Debezium records are known by their content, so an altered one would be delivered a second time.
  const helps = verdict.missing > 0 && !(isDebezium && verdict.changed + verdict.extra > 0);
  if (settings.mode === 'mirror' || helps) return undefined;
  return 'A repair only adds rows. Delete the wrong ones with another engine, then run: tideberg verify --repair';
}

/**
 * Has the tables that differ copied again, and compares those once more. `runOnce` does the relay's work in
 * this process, if no relay owns the pipeline.
 */
export async function repairTables(
  subjects: (Subject | Unverifiable)[],
  before: TableVerdict[],
  context: VerifyContext,
  runOnce: () => Promise<TidebergError[]>,
): Promise<TableVerdict[]> {
  const { database, pipeline } = context;
  let verdicts = before;
  const compareAgain = async () => {
    const broken = subjects.filter(({ table }) =>
      verdicts.some((each) => each.table === table.id && differs(each)),
    );
    const after = await verifyTables(broken, context);
    verdicts = verdicts.map((earlier) => {
      const verdict = after.find(({ table }) => table === earlier.table);
      return verdict?.status === 'equal'
        ? { ...verdict, repaired: true, differences: earlier.differences }
        : (verdict ?? earlier);
    });
  };
  /** The errors of the run, if one was needed. */
  const deliver = async () => {
    const outcome = await catchUp(database, pipeline, context);
    return outcome.caughtUp || outcome.owned ? undefined : runOnce();
  };

  // A lake that is only behind needs no copy, and a clone shows itself as blocked only once a relay has tried it.
  if (verdicts.some(differs) && (await deliver())) await compareAgain();
  if (!verdicts.some(differs)) return verdicts;
  const refusal = await refusalToRepair(context);
  const stopped = await stoppedTables(database, pipeline);
  const refusalOf = (verdict: TableVerdict) =>
    refusal ??
    (stopped.has(verdict.table)
      ? 'Not repaired, as the table waits for a person: see `tideberg status`.'
      : refusalToCopy(subjects, verdict));
  const mendable = verdicts.filter((verdict) => differs(verdict) && !refusalOf(verdict));
  for (const { table } of mendable) await requestCopy(context, sourceOf(subjects, table));
  const errors = mendable.length > 0 ? await deliver() : undefined;
  if (mendable.length > 0) await compareAgain();
  return verdicts.map((verdict) => {
    if (!differs(verdict)) return verdict;
    if (refusalOf(verdict)) return { ...verdict, remedy: refusalOf(verdict) };
    const error = errors?.find(({ table }) => table === undefined || table === verdict.table);
    const note = error?.message ?? 'A new copy was asked for, and has not mended it yet.';
    return { ...verdict, notes: [...verdict.notes, redact(note)], remedy: error?.remedy };
  });
}

/**
 * Asks for a new copy of one table. A request must name its table, because one without a name also allows a clone to
 * take over the lake. `tide.relay_resync` drops an outbox's name, so that request is inserted directly.
 */
async function requestCopy({ database, pipeline }: VerifyContext, { kind, id }: SourceTable): Promise<void> {
  const request =
    kind === 'outbox'
      ? 'INSERT INTO tide.relay_resyncs (pipeline, table_name) VALUES ($1, $2)'
      : 'SELECT tide.relay_resync($1, $2)';
  await database.query(request, [pipeline, id]);
}

/**
 * Says why the pipeline cannot repair now, if so. A request that was stored anyway would be carried out unexpectedly,
 * when a person later lets the pipeline go on.
 */
async function refusalToRepair({ database, pipeline }: VerifyContext): Promise<string | undefined> {
  const { rows } = await database.query<{ enabled: boolean; blocked: string | null }>(
    `SELECT enabled, (SELECT last_error FROM tide.relay_pipeline_state
                      WHERE pipeline = name AND last_error_kind = 'blocked') AS blocked
     FROM tide.relay_outbox_config WHERE name = $1`,
    [pipeline],
  );
  if (rows[0]?.blocked) return `Not repaired, as the pipeline waits for a person: ${rows[0].blocked}`;
  if (rows[0]?.enabled) return undefined;
  return `Not repaired, as the pipeline is disabled: SELECT tide.relay_enable(${pg.escapeLiteral(pipeline)});`;
}

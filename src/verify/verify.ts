import type { ProgressBar } from '../observe/progress.js';
import { formatCount } from '../observe/units.js';
import { inParallel } from '../parallel.js';
import { catchUp, stoppedTables } from './catch-up.js';
import { blankVerdict, type TableVerdict, withError } from './report.js';
import type { Subject, Unverifiable } from './subject.js';
import { type ComparisonContext, TableCheck } from './table-check.js';

export interface VerifyContext extends ComparisonContext {
  pipeline: string;
  /** For each wait for the relay. */
  timeoutMs: number;
  progress: Pick<ProgressBar, 'update' | 'finish'>;
}

/** After the first, which compares everything. */
const MORE_ROUNDS = 3;
/** A small table's time goes on round trips. Large ones go one at a time, each with all the memory. */
const SMALL_TABLES_AT_ONCE = 32;

/** Compares a pipeline's tables. They go through their rounds together, to share the waits for the relay. */
export async function verifyTables(
  subjects: (Subject | Unverifiable)[],
  context: VerifyContext,
): Promise<TableVerdict[]> {
  const checks: TableCheck[] = [];
  const verdicts = subjects.map((subject) => {
    const verdict = blankVerdict(context.pipeline, subject.table.id);
    if ('problem' in subject) {
      withError(verdict, subject.problem);
      if (subject.paused) verdict.status = 'skipped';
      return verdict;
    }
    verdict.warnings.push(...subject.warnings);
    verdict.unchecked.push(...subject.unchecked);
    checks.push(new TableCheck(subject, verdict, context));
    return verdict;
  });

  let open = await runRound(checks, context);
  let lateness: string | undefined;
  for (let round = 1; round <= MORE_ROUNDS && open.length > 0; round++) {
    open = await finishStopped(open, context);
    if (open.length === 0) break;
    const label = `${context.pipeline}: waiting for the relay`;
    context.progress.update(label, round / (MORE_ROUNDS + 1));
    const outcome = await catchUp(context.database, context.pipeline, context);
    context.progress.finish(label);
    if (!outcome.caughtUp) {
      lateness = `${outcome.reason}, so the lake may only be behind.`;
      break;
    }
    open = await runRound(open, context);
  }
  for (const check of open) {
    if (lateness) check.verdict.notes.push(lateness);
    await guarded(check, context, () => finish(check, lateness === undefined));
  }
  return verdicts;
}

/** Returns the checks that need another round, and finishes the others. */
async function runRound(checks: TableCheck[], context: VerifyContext): Promise<TableCheck[]> {
  const open = new Set<TableCheck>();
  const compare = async (check: TableCheck) => {
    const label = check.subject.table.id;
    const show = (rows: number, expected: number) =>
      context.progress.update(label, rows / expected, `${formatCount(rows)} rows`);
    await guarded(check, context, async () => {
      if (await check.round(show)) open.add(check);
      else await finish(check, true);
    });
    context.progress.finish(label);
  };
  const large = new Set<TableCheck>();
  await inParallel(checks, SMALL_TABLES_AT_ONCE, (check) =>
    guarded(check, context, async () => {
      if (checks.length > 1 && (await check.isLarge())) large.add(check);
      else await compare(check);
    }),
  );
  for (const check of large) await compare(check);
  return checks.filter((check) => open.has(check));
}

/** Returns the checks whose tables the relay still delivers, and finishes the others. */
async function finishStopped(checks: TableCheck[], context: VerifyContext): Promise<TableCheck[]> {
  const stopped = await stoppedTables(context.database, context.pipeline);
  for (const check of checks.filter(({ verdict }) => stopped.has(verdict.table))) {
    check.verdict.notes.push(`The table has stopped: ${stopped.get(check.verdict.table)}`);
    await guarded(check, context, () => finish(check, false));
  }
  return checks.filter(({ verdict }) => !stopped.has(verdict.table));
}

async function finish(check: TableCheck, relayKeptUp: boolean): Promise<void> {
  await check.conclude(relayKeptUp);
  await check.close();
}

/** One table's fault does not keep the others from being compared. */
async function guarded(
  check: TableCheck,
  { signal }: VerifyContext,
  work: () => Promise<void>,
): Promise<void> {
  try {
    await work();
  } catch (error) {
    signal.throwIfAborted();
    withError(check.verdict, error);
    await check.close();
  }
}

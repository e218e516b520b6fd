import type { PipelineRow } from '../control/pipeline.js';
import { TidebergError } from '../errors.js';
import { ProgressBar } from '../observe/progress.js';
import { Relay } from '../relay/relay.js';
import { subjectsOf } from '../verify/find-subjects.js';
import { repairTables, suggestRepair } from '../verify/repair.js';
import { blankVerdict, type TableVerdict, withError } from '../verify/report.js';
import { isNamed } from '../verify/subject.js';
import { verifyTables } from '../verify/verify.js';
import type { CommonOptions } from './options.js';
import { SINKS } from './sinks.js';
import { withWorkspace, type Workspace } from './workspace.js';

export type VerifyFlags = CommonOptions & {
  pipeline?: string;
  repair?: boolean;
  limit: number;
  timeout: number;
};

export function verifyLake(names: string[], options: VerifyFlags): Promise<TableVerdict[]> {
  return withWorkspace(options, async (workspace) => {
    const rows = await workspace.pipelines(options.pipeline === undefined ? [] : [options.pipeline]);
    const unmatched = new Set(names);
    const verdicts: TableVerdict[] = [];
    const progress = new ProgressBar();
    const pipelinesOnly = names.length > 0 && names.every((name) => rows.some((row) => row.name === name));
    for (const row of rows.filter(({ name }) => !pipelinesOnly || names.includes(name))) {
      unmatched.delete(row.name);
      try {
        verdicts.push(...(await verifyPipeline(row, { workspace, options, progress, names, unmatched })));
      } catch (error) {
        workspace.signal.throwIfAborted();
        verdicts.push(withError(blankVerdict(row.name, row.outbox ?? row.tables?.join(', ') ?? ''), error));
      } finally {
        progress.close();
      }
    }
    const [unknown] = unmatched;
    if (rows.length > 0 && (unknown === undefined || verdicts.some(({ status }) => status === 'error')))
      return verdicts;
    const message =
      unknown === undefined ? 'No pipeline has been saved.' : `No pipeline replicates "${unknown}".`;
    throw new TidebergError('not-found', message, {
      remedy: '`tideberg status` lists the pipelines and their tables.',
    });
  });
}

interface Run {
  workspace: Workspace;
  options: VerifyFlags;
  progress: ProgressBar;
  names: string[];
  /** The names that have matched nothing yet. */
  unmatched: Set<string>;
}

async function verifyPipeline(row: PipelineRow, run: Run): Promise<TableVerdict[]> {
  const { workspace, options, progress, names } = run;
  const { database, signal, scratchDir } = workspace;
  const pipeline = await workspace.resolve(row);
  const everything = names.length === 0 || names.includes(row.name);
  const subjects = (await subjectsOf(pipeline, database)).filter(({ table }) => {
    const matching = names.filter((name) => isNamed(table, name));
    for (const name of matching) run.unmatched.delete(name);
    return everything || matching.length > 0;
  });
  if (subjects.length === 0) return [];

  const lake = await pipeline.sink.openReader(pipeline.sinkConfig, workspace);
  try {
    const context = {
      database,
      signal,
      scratchDir,
      progress,
      pipeline: row.name,
      engine: workspace.engine,
      lake,
      limit: options.limit,
      timeoutMs: options.timeout * 1000,
    };
    const verdicts = await verifyTables(subjects, context);
    if (!options.repair) return verdicts.map((verdict) => suggestRepair(subjects, verdict));
    return await repairTables(subjects, verdicts, context, () => runOnce(row.name, run));
  } finally {
    lake.close();
  }
}

async function runOnce(pipeline: string, { workspace, options }: Run): Promise<TidebergError[]> {
  const relay = new Relay({ ...options, once: true, only: [pipeline] }, SINKS, workspace.log);
  const stop = () => relay.stop();
  workspace.signal.addEventListener('abort', stop);
  const outcomes = await relay.run().finally(() => workspace.signal.removeEventListener('abort', stop));
  return outcomes.flatMap(({ errors }) => errors);
}

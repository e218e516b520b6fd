import { installedVersion } from '../control/migrate.js';
import { loadPipelines, type Pipeline, type PipelineRow } from '../control/pipeline.js';
import { checkCache } from './disk-checks.js';
import { attempt, failedWith, type Finding, passed } from './finding.js';
import { checkPipeline } from './pipeline-checks.js';
import { checkReplication } from './replication-checks.js';
import { checkServer, readFacts } from './server-checks.js';
import type { CheckContext } from './sink-checks.js';

interface Surroundings extends Pick<CheckContext, 'database' | 'log' | 'signal'> {
  scratchDir: string;
  resolve(row: PipelineRow): Promise<Pipeline>;
}

/** What `mirror` would save. With no tables and no config, the saved pipelines are meant, if there are any. */
interface ProposedPipeline {
  name: string;
  tables: string[];
  config: Record<string, unknown>;
}

/** Yields findings as they come. Changes nothing in Postgres, and leaves nothing in the store. */
export async function* examine(
  surroundings: Surroundings,
  proposal: ProposedPipeline,
): AsyncGenerator<Finding> {
  const { database, log, signal } = surroundings;
  yield* await attempt('disk', () => checkCache(surroundings.scratchDir));
  let facts;
  try {
    // Connecting already refuses a read replica, and a pooler that shares sessions.
    facts = await readFacts(database);
  } catch (error) {
    yield failedWith('connection', error);
    return;
  }
  yield passed(
    'connection',
    `${facts.role} reaches the primary of ${facts.database}, in a session of its own.`,
  );

  let installed: boolean;
  let saved: PipelineRow[] = [];
  try {
    installed = (await installedVersion(database)) > 0;
    if (installed) saved = await loadPipelines(database);
    yield* checkServer(facts, installed);
  } catch (error) {
    installed = false;
    yield failedWith('schema', error);
  }

  const proposed =
    saved.length === 0 || proposal.tables.length > 0 || Object.keys(proposal.config).length > 0;
  const rows = proposed
    ? [await proposedRow(surroundings, proposal, installed)]
    : saved.filter((row) => row.enabled);
  const pipelines: Pipeline[] = [];
  for (const row of rows) {
    try {
      pipelines.push(await surroundings.resolve(row));
    } catch (error) {
      yield { ...failedWith('config', error), pipeline: row.name };
    }
  }
  const readers = pipelines.flatMap(({ source }) => (source.kind === 'table' ? source.settings : []));
  if (readers.length > 0) yield* await attempt('streaming', () => checkReplication(database, facts, readers));

  const hasDestination =
    !proposed || ['warehouse', 'warehouse_path', 'catalog_type'].some((key) => key in proposal.config);
  for (const pipeline of pipelines) {
    signal.throwIfAborted();
    const context = { database, log, signal, installed, owner: pipeline.owner };
    const findings = await checkPipeline(pipeline, context, { hasDestination });
    yield* findings.map((finding) => ({ ...finding, pipeline: pipeline.name }));
  }
}

/** Like `mirror`, it takes the place of a saved pipeline of that name, along with its slot and its tables. */
async function proposedRow(
  { database }: Surroundings,
  { name, tables, config }: ProposedPipeline,
  installed: boolean,
) {
  const { rows } = await database.query<{ author: string; installation: string }>(
    `SELECT current_user AS author, ${installed ? '(SELECT id FROM tide.installation)' : "'new'"} AS installation`,
  );
  const { author, installation } = rows[0]!;
  const replaced = installed ? (await loadPipelines(database)).find((row) => row.name === name) : undefined;
  return {
    ...{ id: '', slot: '', publication: '', owner: `${installation}/${name}`, resyncs: [] },
    ...replaced,
    ...{ name, enabled: true, outbox: null, tables: tables.length > 0 ? tables : ['*'], config, author },
  } satisfies PipelineRow;
}

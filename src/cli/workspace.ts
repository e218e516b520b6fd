import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import type { Engine } from '../batch/engine.js';
import type { SinkContext } from '../batch/sink.js';
import { loadPipelines, type Pipeline, type PipelineRow } from '../control/pipeline.js';
import { codeOf, TidebergError } from '../errors.js';
import { createLog } from '../observe/log.js';
import type { Connections } from '../postgres/connections.js';
import { Host } from '../relay/host.js';
import { nearest } from '../typed-text.js';
import type { CommonOptions } from './options.js';
import { SINKS } from './sinks.js';

/** What a command needs to look at pipelines that it does not own. */
export interface Workspace {
  database: Connections;
  log: Logger;
  /** Aborted by SIGINT and SIGTERM. */
  signal: AbortSignal;
  /** Removed at the end. */
  scratchDir: string;
  engine: Engine;
  /** All of them, or those named. */
  pipelines(names?: string[]): Promise<PipelineRow[]>;
  resolve(row: PipelineRow): Promise<Pipeline>;
  /** A command does not own the pipeline, so the fence of this context always passes. */
  sinkContext(pipeline: Pipeline): Promise<SinkContext>;
}

/** How long a command gets to clean up after itself once it is interrupted. */
const WIND_UP_MS = 3000;

export async function withWorkspace<T>(options: CommonOptions, work: (workspace: Workspace) => Promise<T>) {
  const log = createLog({ level: options.logLevel, format: options.logFormat });
  const host = new Host(options, SINKS, log);
  const interruption = new AbortController();
  const { signal } = interruption;
  setMaxListeners(0, signal);
  let interrupt!: () => void;
  const givenUp = new Promise<never>((_resolve, reject) => {
    interrupt = () => {
      interruption.abort(new Error('Interrupted.'));
      setTimeout(reject, WIND_UP_MS, signal.reason);
    };
  });
  process.once('SIGINT', interrupt).once('SIGTERM', interrupt);
  try {
    const workspace: Workspace = {
      database: host.database,
      log,
      signal,
      scratchDir: await host.newFolder('scratch'),
      engine: host.engine,
      pipelines: (names) => findPipelines(host.database, names),
      resolve: (row) => host.resolve(row),
      sinkContext: async (pipeline) =>
        host.sinkContext(pipeline, {
          cacheDir: await host.newFolder('pipeline'),
          signal,
          fence: () => Promise.resolve(),
        }),
    };
    return await Promise.race([work(workspace), givenUp]);
  } finally {
    process.off('SIGINT', interrupt).off('SIGTERM', interrupt);
    await host.close();
  }
}

async function findPipelines(database: Connections, names: string[] = []): Promise<PipelineRow[]> {
  const rows = await loadPipelines(database).catch((cause: unknown) => {
    if (codeOf(cause) !== '42P01' && codeOf(cause) !== '3F000') throw cause;
    throw new TidebergError('not-found', 'Tideberg is not installed in this database.', {
      remedy: 'Run `tideberg mirror --warehouse FOLDER` or `tideberg init`, or check --postgres-url.',
      cause,
    });
  });
  const known = rows.map((row) => row.name);
  const unknown = names.find((name) => !known.includes(name));
  if (unknown === undefined) return rows.filter((row) => names.length === 0 || names.includes(row.name));
  throw new TidebergError('not-found', `There is no pipeline "${unknown}".`, {
    remedy: known.length > 0 ? `Did you mean "${nearest(unknown, known)}"?` : 'None has been saved yet.',
  });
}

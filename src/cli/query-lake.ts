import { once } from 'node:events';
import { totalmem } from 'node:os';
import { streamChunks } from '../batch/duckdb-stream.js';
import type { TableFormat } from '../lake/model/table-format.js';
import { prepareQuery } from '../lake/read/query.js';
import { TableFinder } from '../lake/read/table-finder.js';
import type { SinkDefinition } from '../sink-definition.js';
import type { CommonOptions } from './options.js';
import { asJson, asTable } from './query-output.js';
import { SINKS } from './sinks.js';
import { withWorkspace, type Workspace } from './workspace.js';

export type QueryFlags = CommonOptions & { asOf?: string; pipeline?: string };

const MOST_MEMORY_MB = 2048;

export function runQuery(typed: string, options: QueryFlags): Promise<void> {
  return withWorkspace({ ...options, memoryMb: options.memoryMb ?? defaultMemoryMb() }, async (workspace) => {
    const { engine, signal, scratchDir } = workspace;
    const finder = new TableFinder(await destinationsOf(workspace, options.pipeline));
    const render = options.output === 'json' ? asJson : asTable;
    try {
      await engine.run(
        async (duck) => {
          // People expect the order of a subquery, or of a file, to last.
          await duck.run('SET preserve_insertion_order = true');
          const sql = await prepareQuery(duck, finder, typed, { cacheDir: scratchDir, asOf: options.asOf });
          for await (const text of render(await streamChunks(duck, sql))) {
            if (!process.stdout.write(text)) await once(process.stdout, 'drain', { signal });
          }
        },
        { signal },
      );
    } finally {
      await finder.close();
    }
  });
}

/** A query cannot tell beforehand how long its values are, and has no retry, so it may take more than a relay. */
function defaultMemoryMb(): number {
  const available = Math.min(totalmem(), process.constrainedMemory() || Infinity) / 2 ** 20;
  return Math.round(Math.min(MOST_MEMORY_MB, available / 2));
}

/** A function that opens each distinct destination that has tables. */
async function destinationsOf(
  workspace: Workspace,
  only: string | undefined,
): Promise<(() => Promise<TableFormat>)[]> {
  const destinations = new Map<string, () => Promise<TableFormat>>();
  const add = ({ type, tables }: SinkDefinition, config: unknown) => {
    if (tables) destinations.set(JSON.stringify([type, config]), () => tables.openFormat(config, workspace));
  };
  for (const row of await workspace.pipelines(only === undefined ? [] : [only])) {
    try {
      const { sink, sinkConfig } = await workspace.resolve(row);
      add(sink, sinkConfig);
    } catch (error) {
      // A pipeline with a bad config is reported only if a table is then not found.
      destinations.set(row.name, () => Promise.reject(error as Error));
    }
  }
  for (const sink of only === undefined ? SINKS : []) {
    const config = sink.tables?.configForLeftovers?.(workspace.scratchDir);
    if (config) add(sink, config);
  }
  return [...destinations.values()];
}

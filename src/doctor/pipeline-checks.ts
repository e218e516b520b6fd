import type { SourceTable } from '../batch/batch.js';
import type { Pipeline } from '../control/pipeline.js';
import { outboxTable } from '../sources/outbox/settings.js';
import { inspectTables } from '../sources/wal/inspect.js';
import { attempt, failed, failedWith, type Finding, passed, warning } from './finding.js';
import type { CheckContext } from './sink-checks.js';

export async function checkPipeline(
  pipeline: Pipeline,
  context: CheckContext,
  { hasDestination }: { hasDestination: boolean },
): Promise<Finding[]> {
  const { source } = pipeline;
  const checks = await pipeline.sink.checks?.();
  const tables: SourceTable[] = [];
  const findings = await attempt('tables', async () => {
    if (source.kind === 'outbox') {
      tables.push(outboxTable(source.settings));
      return checkOutbox(context, source.settings.outbox);
    }
    const inspected = await inspectTables(context.database, source.settings);
    const found: Finding[] = [];
    for (const { table, problem, paused, warnings, shape } of inspected) {
      if (!shape) {
        found.push(
          paused ? warning('tables', problem!.message, problem!.remedy) : failedWith('tables', problem),
        );
        continue;
      }
      tables.push(table);
      found.push(
        ...warnings.map((text) => warning('tables', text.includes(table.id) ? text : `${table.id}: ${text}`)),
      );
      found.push(...(await attempt('columns', async () => checks?.checkColumns?.(table, shape) ?? [])));
    }
    if (inspected.length === 0) {
      return warning(
        'tables',
        `No table matches ${source.settings.tables.join(', ')}.`,
        'Check the database in --postgres-url.',
      );
    }
    return tables.length > 0
      ? [passed('tables', `${tables.length} of ${inspected.length} can be replicated.`), ...found]
      : found;
  });
  if (!hasDestination) {
    return [
      ...findings,
      warning('store', 'No destination was given, so none was tried.', 'tideberg doctor --warehouse ./lake'),
    ];
  }
  if (!checks) return findings;
  return [
    ...findings,
    ...(await attempt('store', () => checks.checkDestination(pipeline.sinkConfig, tables, context))),
  ];
}

async function checkOutbox({ database }: CheckContext, name: string): Promise<Finding> {
  const { rowCount } = await database.query('SELECT FROM tide.tide_outbox_config WHERE outbox_name = $1', [
    name,
  ]);
  if (rowCount) return passed('outbox', `${name} exists.`);
  return failed(
    'outbox',
    `There is no outbox ${name}.`,
    `SELECT tide.outbox_create('${name.replaceAll("'", "''")}');`,
  );
}

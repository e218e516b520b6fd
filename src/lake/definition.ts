import type { SinkDefinition, SinkTables } from '../sink-definition.js';

/**
 * The part of a `SinkDefinition` that is the same for every table format. The data path is loaded only when it is
 * used, so that commands start quickly.
 */
export function lakeSinkParts<Config>(
  tables: SinkTables<Config>,
): Pick<SinkDefinition<Config>, 'sources' | 'connect' | 'openReader' | 'tables'> {
  return {
    sources: ['table', 'outbox'],
    tables,
    async connect(config, context) {
      const { LakeSink } = await import('./sink.js');
      return new LakeSink(await tables.openFormat(config, context), tables.maintenance(config), context);
    },
    async openReader(config, context) {
      const { TableReader } = await import('./read/verify-reader.js');
      return new TableReader(await tables.openFormat(config, context), context.scratchDir);
    },
  };
}

import { lakeSinkParts } from '../../src/lake/definition.js';
import type { SinkDefinition } from '../../src/sink-definition.js';
import { STORE_ALIASES } from '../../src/storage/config.js';
import { catalogLocalPaths } from './catalogs/config.js';
import { type IcebergConfig, icebergConfigSchema } from './config.js';

export const icebergSink: SinkDefinition<IcebergConfig> = {
  type: 'iceberg',
  schema: icebergConfigSchema,
  aliases: { ...STORE_ALIASES, warehouse_path: 'warehouse' },
  localPaths: catalogLocalPaths,
  checks: () => import('./checks.js'),
  ...lakeSinkParts<IcebergConfig>({
    async openFormat(config, context) {
      const { openIcebergFormat } = await import('./table-format.js');
      return openIcebergFormat(config, context);
    },
    maintenance: (config) => config.maintenance,
    // Such tables stay in the built-in catalog. It insists on a warehouse, but reading uses none, so any folder will do.
    configForLeftovers: (scratchDir) => ({ warehouse: scratchDir }),
  }),
};

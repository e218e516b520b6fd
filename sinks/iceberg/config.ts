import { z } from 'zod';
import { storeConfigSchema } from '../../src/storage/config.js';
import { catalogConfigSchema } from './catalogs/config.js';
import { maintenanceSchema } from '../../src/lake/model/maintenance-config.js';

export const icebergConfigSchema = z.strictObject({
  ...catalogConfigSchema.shape,
  ...storeConfigSchema.shape,
  maintenance: maintenanceSchema,
});

export type IcebergConfig = z.infer<typeof icebergConfigSchema>;

import { z } from 'zod';

const seconds = z.number().nonnegative();

const settingsSchema = z.strictObject({
  interval_seconds: z
    .number()
    .positive()
    .default(600)
    .describe('How often an idle table is looked at. A busy one is looked at as it changes.'),
  compaction: z.boolean().default(true).describe('Whether data files are rewritten.'),
  min_input_files: z.int().min(2).default(6).describe('So many small files of like size are merged.'),
  max_deleted_fraction: z
    .number()
    .positive()
    .max(1)
    .default(0.1)
    .describe('A file is rewritten once this share of its rows is deleted.'),
  max_snapshots: z
    .int()
    .positive()
    .default(1000)
    .describe('The most snapshots that a branch keeps, thinned ones included.'),
  min_snapshots: z
    .int()
    .positive()
    .optional()
    .describe(
      "Snapshots kept at any age. Default: the table's `history.expire.min-snapshots-to-keep`, or 1.",
    ),
  max_snapshot_age_seconds: seconds
    .optional()
    .describe(
      "The span of time travel. Default: the table's `history.expire.max-snapshot-age-ms`, or 5 days.",
    ),
  query_grace_seconds: seconds
    .default(3600)
    .describe('How long a replaced file is kept for running queries, even if its snapshots have expired.'),
  orphan_grace_seconds: z
    .number()
    .min(3600)
    .default(3 * 86_400)
    .describe('The age at which a file that no commit refers to is removed.'),
});

export type MaintenanceSettings = z.infer<typeof settingsSchema>;

export const maintenanceSchema = z
  .union([z.enum(['on', 'external']), z.boolean(), settingsSchema], {
    error: 'must be "on", "external" or an object of settings',
  })
  .optional()
  .describe('Maintenance settings, or `external` to leave it to another engine. Default: on.');

export type MaintenanceConfig = z.input<typeof maintenanceSchema>;

/** Undefined when maintenance is left to others. */
export function maintenanceSettings(config: MaintenanceConfig): MaintenanceSettings | undefined {
  if (config === 'external' || config === false) return undefined;
  return settingsSchema.parse(typeof config === 'object' ? config : {});
}

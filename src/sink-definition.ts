import type { z } from 'zod';
import type { SourceTable } from './batch/batch.js';
import type { Sink, SinkContext } from './batch/sink.js';
import type { SinkChecks } from './doctor/sink-checks.js';
import type { MaintenanceConfig } from './lake/model/maintenance-config.js';
import type { FormatContext, TableFormat } from './lake/model/table-format.js';
import type { LakeReader } from './verify/lake-reader.js';

/** A value of `sink_type`, with all that the relay and the commands need of it. */
export interface SinkDefinition<Config = unknown> {
  type: string;
  sources: SourceTable['kind'][];
  /** The sink's own config keys. */
  schema: z.ZodObject & z.ZodType<Config>;
  /** Other spellings of those keys, mapped to the proper ones. */
  aliases?: Record<string, string>;
  /** The `flush_interval_ms` that the sink's own keys imply, if any. */
  flushIntervalMs?(config: Config): number | undefined;
  /** The local folders that a config names, so that the operator can limit them. */
  localPaths(config: Config): string[];
  /** Loads what `doctor` checks for this sink. */
  checks?(): Promise<SinkChecks<Config>>;
  connect(config: Config, context: SinkContext): Promise<Sink>;
  /** Opens the lake for `verify`. */
  openReader(config: Config, context: ReaderContext): Promise<LakeReader>;
  /** For `query` and `maintain`. A sink that writes plain files has none. */
  tables?: SinkTables<Config>;
}

export interface ReaderContext extends FormatContext {
  signal: AbortSignal;
  /** A local folder that is removed when the command ends. */
  scratchDir: string;
}

/** How to reach the tables of a sink that keeps them in a table format. */
export interface SinkTables<Config> {
  openFormat(config: Config, context: FormatContext): Promise<TableFormat>;
  maintenance(config: Config): MaintenanceConfig;
  /** A config that reads the tables of deleted pipelines, if the source database still lists them. */
  configForLeftovers?(scratchDir: string): Config;
}

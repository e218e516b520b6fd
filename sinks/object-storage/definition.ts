import type { SinkDefinition } from '../../src/sink-definition.js';
import { STORE_ALIASES } from '../../src/storage/config.js';
import { localFolder } from '../../src/storage/location.js';
import { bucketUrl, type ObjectStorageConfig, objectStorageConfigSchema } from './config.js';

export const objectStorageSink: SinkDefinition<ObjectStorageConfig> = {
  type: 'object_storage',
  sources: ['outbox'],
  schema: objectStorageConfigSchema,
  aliases: {
    ...STORE_ALIASES,
    access_key_id: 's3_access_key_id',
    secret_access_key: 's3_secret_access_key',
    endpoint: 's3_endpoint',
    container: 'bucket',
  },
  flushIntervalMs: ({ file_rotation_seconds: seconds }) => seconds && Math.ceil(seconds * 1000),
  localPaths(config) {
    const folder = localFolder(bucketUrl(config));
    return folder === undefined ? [] : [folder];
  },
  checks: () => import('./checks.js'),
  async connect(config, context) {
    const { ObjectStorageSink } = await import('./sink.js');
    return new ObjectStorageSink(config, context);
  },
  async openReader(config, context) {
    const { MessageFilesReader } = await import('./verify-reader.js');
    return new MessageFilesReader(config, context);
  },
};

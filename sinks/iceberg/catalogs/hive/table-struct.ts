import { currentSchema, currentSnapshot, type TableMetadata } from '../../format/metadata.js';
import { type EntryParameters, hiveType, pointerParameters } from '../metastore-entry.js';
import type { Swap } from '../pointer-catalog.js';
import {
  asStruct,
  asTextMap,
  int32,
  type Struct,
  struct,
  structList,
  text,
  textMap,
} from './thrift-values.js';

// Field numbers of `Table` and `StorageDescriptor` in hive_metastore.thrift.
const TABLE = {
  name: 1,
  database: 2,
  owner: 3,
  createTime: 4,
  storage: 7,
  partitionKeys: 8,
  parameters: 9,
  type: 12,
};
const STORAGE = { columns: 1, location: 2, inputFormat: 3, outputFormat: 4, serde: 7, parameters: 10 };

const FOR_HIVE_ENGINE = {
  input: 'org.apache.iceberg.mr.hive.HiveIcebergInputFormat',
  output: 'org.apache.iceberg.mr.hive.HiveIcebergOutputFormat',
  serde: 'org.apache.iceberg.mr.hive.HiveIcebergSerDe',
  parameters: { storage_handler: 'org.apache.iceberg.mr.hive.HiveIcebergStorageHandler' },
};

/** Classes that every client has, so that listing the table needs no Iceberg jar. */
const FOR_OTHER_ENGINES = {
  input: 'org.apache.hadoop.mapred.FileInputFormat',
  output: 'org.apache.hadoop.mapred.FileOutputFormat',
  serde: 'org.apache.hadoop.hive.serde2.lazy.LazySimpleSerDe',
  parameters: {},
};

export const parametersOf = (table: Struct): EntryParameters => asTextMap(table[TABLE.parameters]);

export function newTableStruct(swap: Swap, owner: string, forHiveEngine: boolean): Struct {
  const classes = forHiveEngine ? FOR_HIVE_ENGINE : FOR_OTHER_ENGINES;
  const blank = {
    [TABLE.name]: text(swap.to.id.name),
    [TABLE.database]: text(swap.to.id.namespace[0]!),
    [TABLE.owner]: text(owner),
    [TABLE.createTime]: int32(Math.floor(Date.now() / 1000)),
    [TABLE.storage]: struct({
      [STORAGE.inputFormat]: text(classes.input),
      [STORAGE.outputFormat]: text(classes.output),
      [STORAGE.serde]: struct({ 2: text(classes.serde), 3: textMap({}) }),
      [STORAGE.parameters]: textMap({}),
    }),
    [TABLE.partitionKeys]: structList([]),
    [TABLE.parameters]: textMap({ EXTERNAL: 'TRUE', DO_NOT_UPDATE_STATS: 'true', ...classes.parameters }),
    [TABLE.type]: text('EXTERNAL_TABLE'),
  };
  return withPointer(withColumns(blank, swap.to.metadata), swap);
}

export function withColumns(table: Struct, metadata: TableMetadata): Struct {
  const columns = currentSchema(metadata).fields.map(({ name, type }) => ({
    1: text(name),
    2: text(hiveType(type)),
  }));
  return withStorage(table, { [STORAGE.columns]: structList(columns) });
}

export function withLocation(table: Struct, location: string): Struct {
  return withStorage(table, { [STORAGE.location]: text(location) });
}

export function withPointer(table: Struct, swap: Swap): Struct {
  const { metadata } = swap.to;
  const summary = currentSnapshot(metadata)?.summary ?? {};
  // Java's writers copy these from the metadata. Left as they are, they would go stale.
  const isCopy = (name: string) =>
    /^(current-snapshot-|current-schema$|snapshot-count$|metadata_hash$)/.test(name);
  const kept = Object.entries(parametersOf(table)).filter(([name]) => !isCopy(name));
  const parameters = {
    ...Object.fromEntries(kept),
    ...pointerParameters(swap),
    uuid: metadata['table-uuid'],
    numFiles: summary['total-data-files'] ?? '0',
    numRows: summary['total-records'] ?? '0',
    totalSize: summary['total-files-size'] ?? '0',
  };
  return { ...table, [TABLE.parameters]: textMap(parameters) };
}

function withStorage(table: Struct, fields: Struct): Struct {
  return { ...table, [TABLE.storage]: struct({ ...asStruct(table[TABLE.storage]), ...fields }) };
}

import { messageOf, TidebergError } from '../../../../src/errors.js';
import type { FormatContext } from '../../../../src/lake/model/table-format.js';
import { displayName, type TableId } from '../../../../src/lake/model/table-id.js';
import type { LoadedTable } from '../catalog.js';
import { type CatalogConfig, flag, type Properties, propertiesOf, requestTimeoutMs } from '../config.js';
import {
  catalogDenied,
  catalogFailed,
  catalogRefused,
  commitConflict,
  failedCreation,
  notIceberg,
  quoted,
  tableNotFound,
  unknownOutcome,
} from '../failures.js';
import { icebergPointer } from '../metastore-entry.js';
import { foldedId } from '../names.js';
import { DoubtfulRefusal, type Pointers, type Swap } from '../pointer-catalog.js';
import { withRetries } from '../requests.js';
import { type MetastoreAnswer, MetastoreClient } from './metastore-client.js';
import { TableLocks } from './table-locks.js';
import { newTableStruct, parametersOf, withColumns, withLocation, withPointer } from './table-struct.js';
import { asList, asStruct, asText, type Struct, struct, text, textList, textMap } from './thrift-values.js';

const TABLES_PER_CALL = 50;
const DENIED = /Permission denied|AccessControlException|AccessDenied|not authorized/i;
/** The metastore also reports an invalid operation when its own database fails. */
const OWN_FAILURE = /Unable to change partition or table|not found|doesn't exist|does not exist/i;
const CONDITIONAL = 'hive.conditional-commits';
/** Derby and Oracle keep table parameters as CLOBs, which the metastore then tries to compare in SQL. */
const CANNOT_COMPARE =
  /Comparisons between 'CLOB|ERROR 42818|ORA-00932|ORA-22848|Cannot update parameter with JDO/;

/**
 * The addresses of metastores that have this fault. They retry for 20 seconds before they report it, so the process
 * remembers them.
 */
const unconditional = new Set<string>();

/** A Hive Metastore, 2.3 or later. Only calls that 2.3 and 4.x both have are used. */
export class HivePointers implements Pointers {
  private readonly client: MetastoreClient;
  private readonly locks: TableLocks | undefined;
  private readonly properties: Properties;

  constructor(
    config: CatalogConfig,
    private readonly context: FormatContext,
  ) {
    const properties = (this.properties = propertiesOf(config));
    const options = { timeoutMs: requestTimeoutMs(properties), ugi: properties.ugi };
    this.client = new MetastoreClient(config.catalog_uri ?? properties.uri, options);
    if (flag(properties, 'iceberg.engine.hive.lock-enabled') ?? true) {
      this.locks = new TableLocks(this.client, properties, context);
    }
  }

  identify(namespace: string, name: string): TableId {
    return foldedId(namespace, name, 128);
  }

  async read(id: TableId): Promise<string | undefined> {
    const table = await this.getTable(id);
    if (this.context.fence) {
      await this.locks?.sweep(id).catch((error: unknown) => {
        this.context.log.warn(`Could not look for dead locks on ${displayName(id)}: ${messageOf(error)}`);
      });
    }
    return table && icebergPointer(parametersOf(table));
  }

  async *list(): AsyncIterable<TableId> {
    const result = (method: string, args: Struct) => this.client.result(method, args, this.context.signal);
    for (const database of asList(await result('get_all_databases', {})).map(asText)) {
      const names = asList(await result('get_all_tables', { 1: text(database) })).map(asText);
      while (names.length > 0) {
        const request = struct({ 1: text(database), 2: textList(names.splice(0, TABLES_PER_CALL)) });
        const tables = asList(asStruct(await result('get_table_objects_by_name_req', { 1: request }))[1]);
        for (const table of tables.map(asStruct)) {
          if (icebergPointer(parametersOf(table))) yield { namespace: [database], name: asText(table[1]) };
        }
      }
    }
  }

  async ensureNamespace(id: TableId): Promise<string | undefined> {
    const name = id.namespace[0]!;
    const get = () => this.call('get_database', { 1: text(name) });
    let found = await get();
    if (found.refusal) {
      const created = await this.call('create_database', { 1: struct({ 1: text(name), 4: textMap({}) }) });
      found = await get();
      if (found.refusal) throw this.readFailure((created.refusal ?? found.refusal).message);
    }
    return asText(asStruct(found.result)[3]) || undefined;
  }

  swap(swap: Swap): Promise<void> {
    const work = async (confirmLock?: () => Promise<void>) => {
      const { id } = swap.to;
      const existing = await this.getTable(id);
      if (swap.from && !existing) throw tableNotFound(displayName(id));
      if ((existing && icebergPointer(parametersOf(existing))) !== swap.from?.metadataLocation) {
        throw commitConflict(displayName(id));
      }
      const write = async (method: string, args: Struct) => {
        await this.context.fence?.();
        await confirmLock?.();
        return (
          await this.client.call(method, args, { changes: displayName(id), signal: this.context.signal })
        ).refusal;
      };
      await (existing ? this.alter(existing, swap.from!, swap, write) : this.create(swap, write));
    };
    return this.locks ? this.locks.holding(swap.to.id, work) : work();
  }

  close(): void {
    this.client.close();
  }

  private async create(swap: Swap, write: LockedWrite): Promise<void> {
    const subject = displayName(swap.to.id);
    const owner = this.properties.ugi?.split(':')[0] ?? 'tideberg';
    const table = newTableStruct(swap, owner, flag(this.properties, 'iceberg.engine.hive.enabled') ?? false);
    const createAt = (location: string) =>
      write('create_table', { 1: struct(withLocation(table, location)) });
    const { location } = swap.to.metadata;
    let refusal = await createAt(location);
    // Hadoop knows S3 as s3a unless it is told otherwise. Readers go by the metadata, not by this location.
    if (refusal && /for scheme\W+s3\b/.test(refusal.message))
      refusal = await createAt(location.replace('s3:', 's3a:'));
    if (!refusal) return;
    // AlreadyExists, InvalidObject, Meta, NoSuchObject.
    if (refusal.number === 1) throw commitConflict(subject, refusal.message);
    if (refusal.number === 2) throw catalogRefused(subject, refusal.message);
    throw refusal.number === 4
      ? failedCreation(tableNotFound(subject, refusal.message))
      : this.writeFailure(subject, refusal.message);
  }

  private async alter(existing: Struct, from: LoadedTable, swap: Swap, write: LockedWrite): Promise<void> {
    const { id, metadata } = swap.to;
    const alterTo = async (table: Struct): ReturnType<LockedWrite> => {
      // Servers with HIVE-26882 make the change conditional on these. Older ones rely on the lock alone.
      const condition = {
        expected_parameter_key: 'metadata_location',
        expected_parameter_value: from.metadataLocation,
      };
      const isConditional = this.isConditional();
      const context = struct({
        1: textMap({ DO_NOT_UPDATE_STATS: 'true', ...(isConditional && condition) }),
      });
      const args = { 1: text(id.namespace[0]!), 2: text(id.name), 3: struct(table), 4: context };
      const refusal = await write('alter_table_with_environment_context', args);
      if (!refusal || !isConditional || !this.locks || !CANNOT_COMPARE.test(refusal.message)) return refusal;
      this.context.log.warn(
        `The metastore's database cannot make a change conditional, so commits rely on its locks alone. ` +
          `Set ${CONDITIONAL} to false in catalog_properties to skip this slow discovery.`,
      );
      unconditional.add(this.client.address);
      return alterTo(table);
    };
    const moved = withPointer(existing, swap);
    const isReshaped = metadata['current-schema-id'] !== from.metadata['current-schema-id'];
    let refusal = await alterTo(isReshaped ? withColumns(moved, metadata) : moved);
    if (
      refusal &&
      isReshaped &&
      /incompatible with the existing columns|Invalid column/.test(refusal.message)
    ) {
      // Hive compares columns by position, so it may refuse a drop. Iceberg's readers do not use its list.
      this.context.log.warn(
        `The metastore keeps its old column list for ${displayName(id)}: ${quoted(refusal.message)}`,
      );
      refusal = await alterTo(moved);
    }
    if (!refusal) return;
    if (/The table has been modified/.test(refusal.message)) throw commitConflict(displayName(id));
    // InvalidOperation, Meta.
    throw refusal.number === 1 && !OWN_FAILURE.test(refusal.message)
      ? catalogRefused(displayName(id), refusal.message)
      : this.writeFailure(displayName(id), refusal.message);
  }

  private isConditional(): boolean {
    const isWanted = flag(this.properties, CONDITIONAL) ?? true;
    return !this.locks || (isWanted && !unconditional.has(this.client.address));
  }

  private async getTable(id: TableId): Promise<Struct | undefined> {
    const request = struct({ 1: text(id.namespace[0]!), 2: text(id.name) });
    const { result, refusal } = await this.call('get_table_req', { 1: request });
    // Meta, NoSuchObject.
    if (refusal?.number === 2) return undefined;
    if (refusal) throw this.readFailure(refusal.message);
    const table = asStruct(asStruct(result)[1]);
    if (!table[1]) throw this.readFailure('get_table_req: the reply holds no table');
    if (!icebergPointer(parametersOf(table))) throw notIceberg(id);
    return table;
  }

  private call(method: string, args: Struct) {
    const { signal } = this.context;
    return withRetries(
      () => this.client.call(method, args, { signal }),
      () => false,
      signal,
    );
  }

  private readFailure(message: string): TidebergError {
    if (!DENIED.test(message)) return catalogFailed(this.client.address, message);
    return catalogDenied(
      this.client.address,
      message,
      "Check ugi in catalog_properties, and that user's rights.",
    );
  }

  /** A MetaException may come from a listener, after the change was made. */
  private writeFailure(subject: string, message: string): TidebergError {
    if (/No FileSystem for scheme|FileSystem not found/.test(message)) {
      const remedy =
        "Give the metastore Hadoop's connector and credentials for that store, or change warehouse.";
      const reason = `The metastore cannot reach the warehouse: ${quoted(message)}`;
      return new DoubtfulRefusal(new TidebergError('unavailable', reason, { remedy }));
    }
    return DENIED.test(message)
      ? new DoubtfulRefusal(this.readFailure(message))
      : unknownOutcome(subject, message);
  }
}

type LockedWrite = (method: string, args: Struct) => Promise<MetastoreAnswer['refusal']>;

import {
  type Column,
  CreateDatabaseCommand,
  CreateTableCommand,
  GetDatabaseCommand,
  GetDatabasesCommand,
  GetTableCommand,
  GetTablesCommand,
  GlueClient,
  type Table,
  type TableInput,
  UpdateTableCommand,
} from '@aws-sdk/client-glue';
import { hasKind } from '../../../src/errors.js';
import type { FormatContext } from '../../../src/lake/model/table-format.js';
import { displayName, type TableId } from '../../../src/lake/model/table-id.js';
import { currentSchema, type TableMetadata } from '../format/metadata.js';
import { countRequest } from '../../../src/storage/meter.js';
import { AwsIdentity } from './aws-identity.js';
import { type CatalogConfig, propertiesOf, requestTimeoutMs } from './config.js';
import { commitConflict, failedCreation, notIceberg, tableNotFound } from './failures.js';
import { explainGlueError } from './glue-errors.js';
import { hiveType, icebergPointer, pointerParameters } from './metastore-entry.js';
import { foldedId } from './names.js';
import type { Pointers, Swap } from './pointer-catalog.js';
import { type Effect, httpAddress, PacedRequests, requestSignal } from './requests.js';

type Send<T> = (options: { abortSignal: AbortSignal }) => Promise<T>;

/** AWS Glue's own API. A table's version number makes each update a compare-and-swap. */
export class GluePointers implements Pointers {
  private readonly client: GlueClient;
  private readonly identity: AwsIdentity;
  private readonly requests: PacedRequests;
  private readonly address: string;
  private readonly timeoutMs: number;
  private readonly account: { CatalogId: string | undefined };

  constructor(
    config: CatalogConfig,
    private readonly context: FormatContext,
  ) {
    const properties = propertiesOf(config);
    const given = config.catalog_uri ?? properties['glue.endpoint'];
    const endpoint = given && httpAddress(given, 'catalog_uri');
    this.identity = new AwsIdentity('glue', properties, config);
    this.address = endpoint ?? 'AWS Glue';
    this.timeoutMs = requestTimeoutMs(properties);
    this.account = { CatalogId: properties['glue.id'] };
    const { region, credentials } = this.identity;
    this.requests = new PacedRequests(endpoint ?? `glue ${region}`, this.timeoutMs, context);
    // The SDK's own retries would hide whether a write was sent twice.
    this.client = new GlueClient({ endpoint, region, credentials, maxAttempts: 1 });
  }

  identify(namespace: string, name: string): TableId {
    return foldedId(namespace, name, 252);
  }

  async read(id: TableId): Promise<string | undefined> {
    return icebergPointer((await this.getTable(id))?.Parameters);
  }

  async *list(): AsyncIterable<TableId> {
    const databases = this.pages((NextToken) => (options) => {
      return this.client.send(new GetDatabasesCommand({ ...this.account, NextToken }), options);
    });
    for await (const page of databases) {
      for (const { Name } of page.DatabaseList ?? []) yield* this.tablesOf(Name!);
    }
  }

  async ensureNamespace(id: TableId): Promise<string | undefined> {
    const Name = id.namespace[0]!;
    const get = new GetDatabaseCommand({ ...this.account, Name });
    const found = await this.find(Name, (options) => this.client.send(get, options));
    if (found) return found.Database?.LocationUri;
    const create = new CreateDatabaseCommand({ ...this.account, DatabaseInput: { Name } });
    await this.call(Name, 'repeatable', (options) => this.client.send(create, options)).catch((error) => {
      if (!hasKind(error, 'conflict')) throw failedCreation(error);
    });
    return undefined;
  }

  async swap(swap: Swap): Promise<void> {
    const { id } = swap.to;
    const subject = displayName(id);
    const existing = swap.from && (await this.getTable(id));
    if (swap.from && !existing) throw tableNotFound(subject);
    if (icebergPointer(existing?.Parameters) !== swap.from?.metadataLocation) throw commitConflict(subject);
    const input = { ...this.account, DatabaseName: id.namespace[0], TableInput: tableInput(swap, existing) };
    const write: Send<{ $metadata: { requestId?: string } }> = (options) => {
      if (!existing) return this.client.send(new CreateTableCommand(input), options);
      // Archived versions count against a quota, and a relay commits every few seconds.
      const update = new UpdateTableCommand({ ...input, VersionId: existing.VersionId, SkipArchive: true });
      return this.client.send(update, options);
    };
    await this.call(subject, 'once', async (options) => {
      // Glue's success has an empty body, so only its request id tells it from a proxy's 200.
      if (!(await write(options)).$metadata.requestId) throw new Error('the reply has no request id');
    }).catch((error: unknown) => {
      throw existing ? error : failedCreation(error);
    });
  }

  close(): void {
    this.client.destroy();
  }

  private async getTable(id: TableId): Promise<Table | undefined> {
    const get = new GetTableCommand({ ...this.account, DatabaseName: id.namespace[0], Name: id.name });
    const table = await this.find(displayName(id), async (options) => {
      const { Table } = await this.client.send(get, options);
      if (!Table?.Name) throw new Error('the reply holds no table');
      return Table;
    });
    if (table && !icebergPointer(table.Parameters)) throw notIceberg(id);
    return table;
  }

  private async *tablesOf(DatabaseName: string): AsyncIterable<TableId> {
    const tables = this.pages((NextToken) => (options) => {
      return this.client.send(new GetTablesCommand({ ...this.account, DatabaseName, NextToken }), options);
    });
    try {
      for await (const page of tables) {
        for (const table of page.TableList ?? []) {
          if (icebergPointer(table.Parameters)) yield { namespace: [DatabaseName], name: table.Name! };
        }
      }
    } catch (error) {
      // A role is often allowed into only some of an account's databases.
      if (!hasKind(error, 'denied', 'not-found')) throw error;
    }
  }

  private async *pages<Reply extends { NextToken?: string }>(
    request: (token: string | undefined) => Send<Reply>,
  ): AsyncIterable<Reply> {
    let token: string | undefined;
    do {
      const page: Reply = await this.call('the list of tables', 'repeatable', request(token));
      yield page;
      token = page.NextToken;
    } while (token);
  }

  private find<T>(subject: string, send: Send<T>): Promise<T | undefined> {
    return this.call(subject, 'repeatable', send).catch((error: unknown) => {
      if (hasKind(error, 'not-found')) return undefined;
      throw error;
    });
  }

  private call<T>(subject: string, effect: Effect, send: Send<T>): Promise<T> {
    const attempt = async () => {
      const { signal, release } = requestSignal(this.timeoutMs, this.context.signal);
      try {
        return await send({ abortSignal: signal });
      } catch (error) {
        throw explainGlueError(signal.aborted ? signal.reason : error, this.address, subject, effect);
      } finally {
        release();
        countRequest(this.context.signal, {
          service: 'catalog',
          action: effect === 'once' ? 'write' : 'read',
        });
      }
    };
    return this.requests.send(subject, effect, attempt, () => this.identity.forget());
  }
}

function tableInput(swap: Swap, existing: Table | undefined): TableInput {
  const { id, metadata } = swap.to;
  return {
    Name: id.name,
    TableType: 'EXTERNAL_TABLE',
    Description: existing?.Description,
    Owner: existing?.Owner,
    Parameters: { ...existing?.Parameters, ...pointerParameters(swap) },
    PartitionKeys: [],
    StorageDescriptor: {
      ...existing?.StorageDescriptor,
      Location: metadata.location,
      Columns: columnsOf(metadata, existing?.StorageDescriptor?.Columns ?? []),
    },
  };
}

function columnsOf(metadata: TableMetadata, existing: Column[]): Column[] {
  const comments = new Map(existing.map((column) => [column.Name?.toLowerCase(), column.Comment]));
  return currentSchema(metadata).fields.map((field) => ({
    Name: field.name,
    Type: hiveType(field.type),
    Comment: field.doc?.replace(/\s+/g, ' ').slice(0, 255) ?? comments.get(field.name.toLowerCase()),
    Parameters: {
      'iceberg.field.id': String(field.id),
      'iceberg.field.optional': String(!field.required),
      'iceberg.field.current': 'true',
    },
  }));
}

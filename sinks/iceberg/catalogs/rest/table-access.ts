import { hasKind, TidebergError } from '../../../../src/errors.js';
import { displayName, type TableId } from '../../../../src/lake/model/table-id.js';
import type { SignedRequest, UnsignedRequest } from '../../../../src/storage/hooks.js';
import { openStore } from '../../../../src/storage/open.js';
import type { Store } from '../../../../src/storage/store.js';
import type { CatalogConfig, Properties } from '../config.js';
import { rememberSecretsIn } from '../secret-properties.js';
import type { RestSession } from './session.js';

/** What a catalog says, beside the metadata, about reaching one table. */
export interface Grant {
  config?: Properties;
  'storage-credentials'?: { prefix: string; config: Properties }[];
  'remote-signing-config'?: { properties?: Properties; headers?: Record<string, string[]> };
}

const TABLE = '/v1/{prefix}/namespaces/{namespace}/tables/{table}';

export function holdsTable(reply: { metadata?: unknown } | undefined): boolean {
  return !!reply?.metadata && typeof reply.metadata === 'object' && 'format-version' in reply.metadata;
}

/** One table's token and store, kept supplied with whatever the catalog lends. */
export class TableAccess {
  readonly store: Store;
  token?: string;
  private grant: Grant = {};
  private general: Properties = {};
  /** Longest prefix first. */
  private byPrefix: { prefix: string; properties: Properties }[] = [];

  constructor(
    private readonly session: RestSession,
    private readonly id: TableId,
    config: CatalogConfig,
    signal: AbortSignal | undefined,
  ) {
    this.store = openStore(config, {
      properties: (url) =>
        this.byPrefix.find(({ prefix }) => url.startsWith(prefix))?.properties ?? this.general,
      renew: () => this.renew().catch(asStorageOutage),
      sign: (request) => this.sign(request).catch(asStorageOutage),
      signal,
    });
  }

  accept(grant: Grant): void {
    const { config, 'storage-credentials': credentials, 'remote-signing-config': signing } = grant;
    this.grant = { config, 'storage-credentials': credentials, 'remote-signing-config': signing };
    this.token = config?.token;
    this.general = { ...this.session.properties, ...config };
    this.byPrefix = (credentials ?? [])
      .map(({ prefix, config }) => ({ prefix, properties: { ...this.general, ...config } }))
      .sort((a, b) => b.prefix.length - a.prefix.length);
    rememberSecretsIn(this.general);
    for (const { properties } of this.byPrefix) rememberSecretsIn(properties);
  }

  private async renew(): Promise<void> {
    const url = this.session.tableUrl(this.id);
    const purpose = { subject: displayName(this.id), effect: 'repeatable' } as const;
    if (this.byPrefix.length > 0 && this.session.offers(`GET ${TABLE}/credentials`)) {
      const fresh = await this.session
        .call<Grant>({ ...purpose, url: `${url}/credentials`, lent: this })
        .catch((error) => {
          if (hasKind(error, 'denied')) throw error;
        });
      const credentials = fresh?.['storage-credentials'];
      if (credentials?.length) return this.accept({ ...this.grant, 'storage-credentials': credentials });
    }
    this.accept(await this.session.call<Grant>({ ...purpose, url, accepts: holdsTable }));
  }

  private sign(request: UnsignedRequest): Promise<SignedRequest> {
    const { properties, headers = {} } = this.grant['remote-signing-config'] ?? {};
    return this.session.call({
      url: this.signerUrl(),
      body: { ...request, ...(properties && { properties }) },
      headers: Object.fromEntries(
        Object.entries(headers).map(([name, values]) => [name.toLowerCase(), values.join(',')]),
      ),
      subject: displayName(this.id),
      effect: 'repeatable',
      accepts: ({ uri, headers }) => typeof uri === 'string' && !!headers,
      lent: this,
    });
  }

  private signerUrl(): string {
    const setting = (name: string) => this.general[`signer.${name}`] ?? this.general[`s3.signer.${name}`];
    const [base, endpoint] = [setting('uri'), setting('endpoint')];
    const isCurrent = this.grant['remote-signing-config'] ?? this.session.offers(`POST ${TABLE}/sign`);
    if (!base && !endpoint && isCurrent) return `${this.session.tableUrl(this.id)}/sign`;
    if (endpoint?.includes('://')) return endpoint;
    return `${(base ?? this.session.uri).replace(/\/+$/, '')}/${(endpoint ?? 'v1/aws/s3/sign').replace(/^\//, '')}`;
  }
}

/** These errors reach the store's callers, who would take the catalog's "not found" for a missing file. */
function asStorageOutage(error: unknown): never {
  if (!hasKind(error, 'not-found', 'table')) throw error;
  throw new TidebergError('unavailable', `The catalog gave no access to storage: ${error.message}`, {
    remedy: "Check that the catalog's user may read and write the table.",
  });
}

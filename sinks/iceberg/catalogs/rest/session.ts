import { hasKind, TidebergError } from '../../../../src/errors.js';
import { stringifyJson } from '../../../../src/lake/model/json.js';
import type { FormatContext } from '../../../../src/lake/model/table-format.js';
import type { TableId } from '../../../../src/lake/model/table-id.js';
import { type CatalogConfig, flag, type Properties, propertiesOf, requestTimeoutMs } from '../config.js';
import { catalogNotFound, unknownOutcome } from '../failures.js';
import { httpAddress, PacedRequests } from '../requests.js';
import { type CatalogRequest, HttpClient, type NoReplyError } from './http.js';
import { BearerTokens } from './oauth.js';
import {
  CHECK_ADDRESS,
  explainReply,
  type JsonObject,
  type Purpose,
  readReply,
  throttledReply,
} from './replies.js';
import type { RequestSigner } from './sigv4.js';

export interface RestCall extends Purpose {
  url: string;
  /** With a body, the call is a POST. */
  body?: unknown;
  headers?: Properties;
  /** Whether a successful reply is the catalog's. Without it, any JSON object is, and so is no body after a POST. */
  accepts?(body: JsonObject): boolean;
  /** A table's own token. It is tried first, and dropped when refused. */
  lent?: { token?: string };
}

interface ServerConfig {
  defaults?: Properties;
  overrides?: Properties;
  endpoints?: string[];
}

const DELEGATION = 'vended-credentials,remote-signing';

/** Authenticated calls to one REST catalog, under the settings that it answered `/v1/config` with. */
export class RestSession {
  uri: string;
  properties: Properties;
  private endpoints: string[] = [];
  private readonly http: HttpClient;
  private readonly requests: PacedRequests;
  private tokens: BearerTokens;
  private signer?: RequestSigner;

  private constructor(
    private readonly config: CatalogConfig,
    context: FormatContext,
  ) {
    this.properties = propertiesOf(config);
    const typed = config.catalog_uri ?? this.properties.uri;
    if (!typed) {
      throw new TidebergError('config', 'Catalog not found: a REST catalog needs catalog_uri.', {
        remedy: 'Set catalog_uri to an address such as http://catalog:8181.',
      });
    }
    this.uri = httpAddress(typed, 'catalog_uri').replace(/\/v1(\/config)?$/, '');
    const timeoutMs = requestTimeoutMs(this.properties);
    this.http = new HttpClient(timeoutMs, context.signal);
    this.requests = new PacedRequests(this.uri, timeoutMs, context);
    this.tokens = new BearerTokens(this.http, this.uri, this.properties, this.headers());
  }

  static async open(config: CatalogConfig, context: FormatContext): Promise<RestSession> {
    const session = new RestSession(config, context);
    try {
      await session.configure();
      return session;
    } catch (error) {
      session.close();
      throw error;
    }
  }

  /** Whether the catalog names an endpoint, such as `POST /v1/{prefix}/transactions/commit`. */
  offers(endpoint: string): boolean {
    return this.endpoints.includes(endpoint);
  }

  /** The prefix comes encoded already. */
  url(path: string): string {
    const prefix = this.properties.prefix?.replace(/^\/+|\/+$/g, '');
    return [this.uri, 'v1', prefix, path].filter(Boolean).join('/');
  }

  encodeNamespace(levels: string[]): string {
    return levels.map(encodeURIComponent).join(this.properties['namespace-separator'] ?? '%1F');
  }

  namespaceUrl(levels: string[]): string {
    return this.url(`namespaces/${this.encodeNamespace(levels)}`);
  }

  tableUrl(id: TableId): string {
    return `${this.namespaceUrl(id.namespace)}/tables/${encodeURIComponent(id.name)}`;
  }

  call<Reply>(call: RestCall): Promise<Reply> {
    const attempt = async () => (await this.attempt(call)) as Reply;
    return this.requests.send(call.subject, call.effect, attempt, () => this.renew(call));
  }

  close(): void {
    this.http.close();
  }

  private async configure(): Promise<void> {
    const own = this.properties;
    if (
      flag(own, 'rest.sigv4-enabled') ??
      (own['rest.auth.type'] === 'sigv4' || 'rest.signing-name' in own)
    ) {
      this.signer = new (await import('./sigv4.js')).RequestSigner(this.uri, own, this.config);
    }
    const server = await this.fetchConfig(this.config.warehouse ?? own.warehouse);
    this.properties = { ...server.defaults, ...own, ...server.overrides };
    this.endpoints = server.endpoints ?? [];
    if (server.overrides?.uri) this.uri = httpAddress(server.overrides.uri, "The catalog's own uri");
    if (['token', 'credential'].some((name) => this.properties[name] !== own[name])) {
      this.tokens = new BearerTokens(this.http, this.uri, this.properties, this.headers());
    }
  }

  private async fetchConfig(warehouse: string | undefined): Promise<ServerConfig> {
    const url = `${this.uri}/v1/config${warehouse ? `?warehouse=${encodeURIComponent(warehouse)}` : ''}`;
    try {
      return await this.call({
        url,
        subject: `the warehouse ${warehouse ?? '(none given)'}`,
        effect: 'repeatable',
        accepts: (body) => 'defaults' in body || 'overrides' in body || Object.keys(body).length === 0,
      });
    } catch (error) {
      if (!hasKind(error, 'not-found', 'table')) throw error;
      const reason = error.message.slice(error.message.indexOf('HTTP '));
      throw catalogNotFound(
        this.uri,
        reason,
        'Check catalog_uri, and that warehouse is one that this catalog knows.',
      );
    }
  }

  private async attempt(call: RestCall): Promise<unknown> {
    const request = await this.authenticate(call);
    const reply = await this.http.send(request).catch((error: NoReplyError) => {
      if (error.connected && call.effect === 'once') throw unknownOutcome(call.subject, error.message);
      throw catalogNotFound(request.url.origin, error.message, CHECK_ADDRESS);
    });
    const { body } = readReply(reply);
    const isExpected = body ? (call.accepts?.(body) ?? true) : !call.accepts && call.body && !reply.text;
    if (reply.status < 300 && isExpected) return body;
    throw throttledReply(reply, this.uri, call.effect) ?? explainReply(reply, this.uri, call);
  }

  private async authenticate({ url, body, headers, lent }: RestCall): Promise<CatalogRequest> {
    const token = lent?.token ?? (await this.tokens.current());
    const request: CatalogRequest = {
      method: body ? 'POST' : 'GET',
      url: new URL(url),
      headers: {
        accept: 'application/json',
        // A proxy must not answer from its cache, or an old state of a table would be taken for the current one.
        'cache-control': 'no-cache',
        ...(!hasStorageKeys(this.config) && { 'x-iceberg-access-delegation': DELEGATION }),
        ...(token && { authorization: `Bearer ${token}` }),
        ...this.headers(),
        ...headers,
        ...(!!body && { 'content-type': 'application/json' }),
      },
      body: body ? stringifyJson(body) : undefined,
    };
    return this.signer ? this.signer.sign(request) : request;
  }

  private headers(): Properties {
    const given = Object.entries(this.properties).filter(([name]) => name.startsWith('header.'));
    const named = given.map(([name, value]) => [name.slice('header.'.length).toLowerCase(), value] as const);
    return { 'user-agent': 'tideberg', ...Object.fromEntries(named) };
  }

  private renew({ lent }: RestCall): boolean {
    const wasLent = lent?.token !== undefined;
    if (wasLent) lent.token = undefined;
    return [wasLent, this.tokens.forget(), this.signer?.identity.forget()].includes(true);
  }
}

/**
 * A pipeline with keys of its own does not ask the catalog for any. Its own would be used anyway, and a catalog that
 * has none to lend may fail when it is asked.
 */
function hasStorageKeys(config: CatalogConfig): boolean {
  const { s3_access_key_id, gcs_credentials, gcs_token } = config;
  const { azure_account_key, azure_sas_token, azure_connection_string, azure_client_secret } = config;
  const azure = azure_account_key ?? azure_sas_token ?? azure_connection_string ?? azure_client_secret;
  return !!(s3_access_key_id ?? gcs_credentials ?? gcs_token ?? azure);
}

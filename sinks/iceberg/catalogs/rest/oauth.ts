import { messageOf } from '../../../../src/errors.js';
import { rememberSecret } from '../../../../src/redaction.js';
import type { Properties } from '../config.js';
import { catalogDenied, catalogFailed, catalogNotFound } from '../failures.js';
import { httpAddress } from '../requests.js';
import type { HttpClient } from './http.js';
import { readReply, throttledReply } from './replies.js';

const CHECK_ADDRESS = 'Check catalog_uri, and oauth2-server-uri in catalog_properties.';

/** A given `token`, or tokens got for `credential` by OAuth2's client credentials flow. */
export class BearerTokens {
  private token: string | undefined;
  private renewAt = Infinity;
  private fetching?: Promise<string>;

  constructor(
    private readonly http: HttpClient,
    private readonly catalogUri: string,
    private readonly properties: Properties,
    private readonly headers: Properties,
  ) {
    this.token = properties.token?.replace(/^Bearer\s+/i, '');
  }

  async current(): Promise<string | undefined> {
    const { credential } = this.properties;
    if (!credential || (this.token && Date.now() < this.renewAt)) return this.token;
    return (this.fetching ??= this.fetch(credential).finally(() => (this.fetching = undefined)));
  }

  /** Drops the token after it was refused. Returns whether another token can be had. */
  forget(): boolean {
    this.renewAt = 0;
    return !!this.properties.credential;
  }

  private async fetch(credential: string): Promise<string> {
    const address = this.endpoint();
    const askedAt = Date.now();
    const headers = { ...this.headers, 'content-type': 'application/x-www-form-urlencoded' };
    const reply = await this.http
      .send({ method: 'POST', url: new URL(address), headers, body: this.form(credential) })
      .catch((error: unknown) => {
        throw catalogNotFound(address, messageOf(error), CHECK_ADDRESS);
      });
    const throttled = throttledReply(reply, address, 'repeatable');
    if (throttled) throw throttled;
    const { body, reason } = readReply(reply);
    if ([400, 401, 403].includes(reply.status)) {
      const remedy =
        'Check credential (CLIENT_ID:SECRET), scope and oauth2-server-uri in catalog_properties.';
      throw catalogDenied(address, reason, remedy);
    }
    if (reply.status >= 500) throw catalogFailed(address, reason);
    const token = body?.access_token;
    if (typeof token !== 'string')
      throw catalogNotFound(address, `no token came (HTTP ${reply.status})`, CHECK_ADDRESS);
    rememberSecret(token);
    const lifetimeMs = Number(body?.expires_in) * 1000 || Infinity;
    this.renewAt = askedAt + Math.max(lifetimeMs * 0.75, lifetimeMs - 300_000);
    return (this.token = token);
  }

  private endpoint(): string {
    const given = this.properties['oauth2-server-uri'] ?? 'v1/oauth/tokens';
    if (given.includes('://')) return httpAddress(given, 'oauth2-server-uri');
    return `${this.catalogUri}/${given.replace(/^\//, '')}`;
  }

  private form(credential: string): string {
    const colon = credential.indexOf(':');
    const secret = credential.slice(colon + 1);
    rememberSecret(secret);
    const { scope = 'catalog', audience, resource } = this.properties;
    return new URLSearchParams({
      grant_type: 'client_credentials',
      ...(colon > 0 && { client_id: credential.slice(0, colon) }),
      client_secret: secret,
      ...(scope && { scope }),
      ...(audience && { audience }),
      ...(resource && { resource }),
    }).toString();
  }
}

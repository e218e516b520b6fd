import { defaultProvider } from '@aws-sdk/credential-provider-node';
import type { CatalogConfig, Properties } from './config.js';

// The SDK's notice about Node 20 would land among the JSON log lines.
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';

interface AwsKeys {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken?: string;
}

/** Keys that state no expiry are read again after this long, because a credentials file may be rotated at any time. */
const REREAD_AFTER_MS = 60_000;

/** The keys for a catalog on AWS: its own properties, else the pipeline's S3 keys, else the SDK's chain. */
export class AwsIdentity {
  readonly region: string | undefined;
  private readonly given: AwsKeys | undefined;
  private chain?: { provide: () => Promise<AwsKeys>; since: number };

  constructor(prefix: 'glue' | 'rest', properties: Properties, config: CatalogConfig) {
    const setting = (name: string) => properties[`${prefix}.${name}`] ?? properties[`client.${name}`];
    this.region = setting('signing-region') ?? setting('region') ?? config.s3_region;
    this.given =
      keys(setting('access-key-id'), setting('secret-access-key'), setting('session-token')) ??
      keys(config.s3_access_key_id, config.s3_secret_access_key, config.s3_session_token);
  }

  readonly credentials = async (): Promise<AwsKeys & { expiration?: Date }> => {
    if (this.given) return { ...this.given };
    if (!this.chain || Date.now() - this.chain.since > REREAD_AFTER_MS) {
      const provide = defaultProvider({ ignoreCache: true, clientConfig: { region: this.region } });
      this.chain = { provide, since: Date.now() };
    }
    // The SDK's clients cache keys, and `forget` cannot reach that cache. They do not cache keys that seem about to
    // expire.
    return { ...(await this.chain.provide()), expiration: new Date(Date.now() + REREAD_AFTER_MS) };
  };

  /** Drops the keys after they were refused. Returns whether asking again may give other keys. */
  forget(): boolean {
    this.chain = undefined;
    return !this.given;
  }
}

function keys(accessKeyId?: string, secretAccessKey?: string, sessionToken?: string): AwsKeys | undefined {
  return accessKeyId && secretAccessKey ? { accessKeyId, secretAccessKey, sessionToken } : undefined;
}

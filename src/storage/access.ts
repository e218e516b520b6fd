import type { StoreConfig } from './config.js';
import type { CloudProvider } from './faults.js';
import type { FileIoProperties } from './hooks.js';
import type { Location } from './location.js';

/** How to reach a bucket: the pipeline's keys laid over a catalog's properties. */
export interface Access {
  settings: StoreConfig;
  /** Whether the catalog vended the credentials, and so can renew them. */
  lent: boolean;
  /** Milliseconds since 1970. */
  expiresAt?: number;
  remoteSigning?: boolean;
}

interface VendedAccess {
  address: StoreConfig;
  credentials: StoreConfig;
  expiresAt?: string;
  remoteSigning?: boolean;
}

const flag = (text: string | undefined) => (text ? text.toLowerCase() === 'true' : undefined);

function vendedS3(properties: FileIoProperties): VendedAccess {
  const virtualHost = flag(properties['s3.force-virtual-addressing']);
  const sse = properties['s3.sse.type']?.toLowerCase();
  return {
    address: {
      s3_endpoint: properties['s3.endpoint'],
      s3_region: properties['s3.region'] ?? properties['client.region'],
      s3_path_style: flag(properties['s3.path-style-access']) ?? (virtualHost ? false : undefined),
      s3_sse: sse === 'none' ? undefined : (sse as StoreConfig['s3_sse']),
      s3_sse_key: properties['s3.sse.key'],
    },
    credentials: {
      s3_access_key_id: properties['s3.access-key-id'],
      s3_secret_access_key: properties['s3.secret-access-key'],
      s3_session_token: properties['s3.session-token'],
    },
    expiresAt: properties['s3.session-token-expires-at-ms'],
    remoteSigning: flag(properties['s3.remote-signing-enabled']),
  };
}

function vendedGcs(properties: FileIoProperties): VendedAccess {
  return {
    address: { gcs_endpoint: properties['gcs.service.host'], gcs_project_id: properties['gcs.project-id'] },
    credentials: { gcs_token: properties['gcs.oauth2.token'] },
    expiresAt: properties['gcs.oauth2.token-expires-at'],
  };
}

function vendedAzure(properties: FileIoProperties, { authority }: Location): VendedAccess {
  const host = authority.split('@')[1]!;
  // Iceberg's Java library puts the host after these keys, or since 1.7 the account. PyIceberg adds nothing.
  const ofAccount = (name: string) =>
    properties[`${name}.${host}`] ?? properties[`${name}.${host.split('.')[0]}`] ?? properties[name];
  const connection = ofAccount('adls.connection-string');
  const isEndpoint = /^https?:/i.test(connection ?? '');
  return {
    address: { azure_endpoint: isEndpoint ? connection : undefined },
    credentials: {
      azure_sas_token: ofAccount('adls.sas-token'),
      azure_account_key: properties['adls.auth.shared-key.account.key'] ?? properties['adls.account-key'],
      azure_connection_string: isEndpoint ? undefined : connection,
      azure_tenant_id: properties['adls.tenant-id'],
      azure_client_id: properties['adls.client-id'],
      azure_client_secret: properties['adls.client-secret'],
    },
    expiresAt: ofAccount('adls.sas-token-expires-at-ms'),
  };
}

const VENDED = { s3: vendedS3, gcs: vendedGcs, azure: vendedAzure };

const given = (settings: StoreConfig): StoreConfig =>
  Object.fromEntries(Object.entries(settings).filter(([, value]) => value !== undefined && value !== ''));

export function resolveAccess(config: StoreConfig, properties: FileIoProperties, location: Location): Access {
  const provider = location.provider as CloudProvider;
  const { address, credentials, expiresAt, remoteSigning } = VENDED[provider](properties, location);
  const own = Object.fromEntries(
    Object.entries(given(config)).filter(([key]) => key.startsWith(`${provider}_`)),
  );
  const settings = { ...given(address), ...own };
  // Credentials come whole from one side: our key with the catalog's session token would be refused.
  if (Object.keys(own).some((key) => key in credentials || key === 'gcs_credentials')) {
    return { settings, lent: false };
  }
  return {
    settings: { ...settings, ...given(credentials) },
    lent: remoteSigning === true || Object.keys(given(credentials)).length > 0,
    expiresAt: Number(expiresAt) || undefined,
    remoteSigning,
  };
}

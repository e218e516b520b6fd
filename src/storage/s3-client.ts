import { Agent as HttpAgent } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import { S3Client, type S3ClientConfig } from '@aws-sdk/client-s3';
import { defaultProvider } from '@aws-sdk/credential-provider-node';
import { TidebergError } from '../errors.js';
import type { StoreConfig } from './config.js';
import type { StoreHooks } from './hooks.js';
import { remoteSigner } from './s3-signer.js';

// Otherwise, on Node 20, the SDK prints a paragraph in the middle of the JSON log.
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';

const FALLBACK_REGION = 'us-east-1';

const agents = {
  httpAgent: new HttpAgent({ keepAlive: true }),
  httpsAgent: new HttpsAgent({ keepAlive: true }),
};

export function s3Client(settings: StoreConfig, sign: StoreHooks['sign']): S3Client {
  const { AWS_ENDPOINT_URL_S3, AWS_ENDPOINT_URL } = process.env;
  const isCustom = Boolean(settings.s3_endpoint || AWS_ENDPOINT_URL_S3 || AWS_ENDPOINT_URL);
  let knownRegion = settings.s3_region;
  const region = async () => (knownRegion ??= await defaultRegion(isCustom));
  const client = new S3Client({
    region,
    endpoint: settings.s3_endpoint,
    forcePathStyle: settings.s3_path_style ?? isCustom,
    ...(sign
      ? // The SDK wants an identity even though the signer does not use it.
        { signer: remoteSigner(sign, region), credentials: { accessKeyId: '-', secretAccessKey: '-' } }
      : { credentials: credentialsOf(settings) }),
    maxAttempts: 1,
    // Otherwise the SDK sorts its middleware again for every request, which is a third of its processor time.
    cacheMiddleware: true,
    requestHandler: agents,
    // R2 and older MinIO refuse the SDK's trailing checksums. Content-MD5 guards uploads instead.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    // Without one, the SDK writes warnings to the console.
    logger: { debug() {}, info() {}, warn() {}, error() {} },
  });
  // Follows a bucket to its region. The SDK's own redirect would resend a body stream that has already been
  // read.
  client.middlewareStack.add(
    (next) => async (request) => {
      const asked = await region();
      try {
        return await next(request);
      } catch (error) {
        const answer = (error as { $response?: { headers: Record<string, string> } }).$response;
        const actual = answer?.headers['x-amz-bucket-region'];
        if (!actual || actual === asked) throw error;
        knownRegion = actual;
        throw Object.assign(new Error(`the bucket is in ${actual}`), { name: 'RegionRedirect' });
      }
    },
    { step: 'initialize' },
  );
  return client;
}

async function defaultRegion(hasCustomEndpoint: boolean): Promise<string> {
  const named = process.env.AWS_REGION || process.env.AWS_DEFAULT_REGION;
  // The SDK's search ends by asking EC2, whose region says nothing about another service.
  if (named || hasCustomEndpoint) return named || FALLBACK_REGION;
  return new S3Client({}).config.region().catch(() => FALLBACK_REGION);
}

function credentialsOf(settings: StoreConfig): S3ClientConfig['credentials'] {
  const { s3_access_key_id, s3_secret_access_key, s3_session_token } = settings;
  if (s3_access_key_id && s3_secret_access_key) {
    return {
      accessKeyId: s3_access_key_id,
      secretAccessKey: s3_secret_access_key,
      sessionToken: s3_session_token,
    };
  }
  if (s3_access_key_id || s3_secret_access_key || s3_session_token) {
    throw new TidebergError('config', 'S3 needs both s3_access_key_id and s3_secret_access_key', {
      remedy: "Set both, or neither to use the AWS SDK's default credentials.",
    });
  }
  // Otherwise the SDK reads the credentials file once for the life of the process.
  return defaultProvider({ ignoreCache: true });
}

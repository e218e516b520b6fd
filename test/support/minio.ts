import { join } from 'node:path';
import { CreateBucketCommand, S3Client } from '@aws-sdk/client-s3';
import { tempDir } from './cleanup.js';
import { freePort } from './free-port.js';
import { installOnce } from './install-once.js';
import { TestProcess } from './process.js';
import { CACHE_DIR } from './project.js';
import { condaPackage } from './tools.js';

// On Node 20 the SDK would print a paragraph about its own plans.
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';

const REGION = 'us-east-1';
const KEY = 'test-access-key';
const SECRET = 'test-secret-key';

/** A real S3 server, with one empty bucket. */
export async function startMinio() {
  const dir = await installOnce(join(CACHE_DIR, 'minio'), (dir) =>
    condaPackage('minio-server', join(dir, 'env')),
  );
  const address = `127.0.0.1:${await freePort()}`;
  const args = ['server', tempDir(), '--address', address, '--certs-dir', tempDir(), '--quiet'];
  const env = {
    MINIO_ROOT_USER: KEY,
    MINIO_ROOT_PASSWORD: SECRET,
    MINIO_BROWSER: 'off',
    MINIO_UPDATE: 'off',
  };
  const server = new TestProcess(join(dir, 'env/bin/minio'), args, { env });
  const endpoint = `http://${address}`;
  const client = (via = endpoint, maxSockets = 50) =>
    new S3Client({
      endpoint: via,
      region: REGION,
      forcePathStyle: true,
      credentials: { accessKeyId: KEY, secretAccessKey: SECRET },
      requestChecksumCalculation: 'WHEN_REQUIRED',
      requestHandler: { httpAgent: { maxSockets } },
    });
  const bucket = 'lake';
  const setUp = client();
  await server.waitFor(() => setUp.send(new CreateBucketCommand({ Bucket: bucket })).catch(() => undefined));
  setUp.destroy();
  return {
    endpoint,
    bucket,
    client,
    /** A pipeline's keys. */
    config: { s3_endpoint: endpoint, s3_region: REGION, s3_access_key_id: KEY, s3_secret_access_key: SECRET },
    /** The same as Iceberg's properties. */
    properties: {
      's3.endpoint': endpoint,
      's3.region': REGION,
      's3.access-key-id': KEY,
      's3.secret-access-key': SECRET,
    },
  };
}

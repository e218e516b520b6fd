import { createHash, createHmac } from 'node:crypto';
import { SignatureV4 } from '@smithy/signature-v4';
import { messageOf, TidebergError } from '../../../../src/errors.js';
import { AwsIdentity } from '../aws-identity.js';
import type { CatalogConfig, Properties } from '../config.js';
import { catalogDenied } from '../failures.js';
import type { CatalogRequest } from './http.js';

const AWS_HOST = /^(glue|s3tables)\.([a-z0-9-]+)\.amazonaws\.com$/;

/** Signs requests as S3 Tables, Glue's REST endpoint and API Gateway want them. */
export class RequestSigner {
  readonly identity: AwsIdentity;
  private readonly signer: SignatureV4;

  constructor(catalogUri: string, properties: Properties, config: CatalogConfig) {
    const [, hostService, hostRegion] = AWS_HOST.exec(new URL(catalogUri).hostname) ?? [];
    this.identity = new AwsIdentity('rest', properties, config);
    const { AWS_REGION, AWS_DEFAULT_REGION } = process.env;
    const region =
      properties['rest.signing-region'] ??
      hostRegion ??
      this.identity.region ??
      AWS_REGION ??
      AWS_DEFAULT_REGION;
    if (!region) {
      throw new TidebergError('config', 'Signing requests to the catalog needs a region.', {
        remedy: 'Set rest.signing-region in catalog_properties.',
      });
    }
    const service = properties['rest.signing-name'] ?? hostService ?? 'execute-api';
    this.signer = new SignatureV4({
      service,
      region,
      credentials: this.identity.credentials,
      sha256: Sha256,
    });
  }

  async sign(request: CatalogRequest): Promise<CatalogRequest> {
    const { method, url, body } = request;
    const { authorization, ...others } = request.headers;
    const headers = {
      ...others,
      host: url.host,
      ...(authorization && { 'original-authorization': authorization }),
    };
    const { protocol, hostname, pathname: path } = url;
    const query = Object.fromEntries(url.searchParams);
    const signed = await this.signer
      .sign({ method, protocol, hostname, path, query, headers, body })
      .catch((error) => {
        const remedy =
          "Set rest.access-key-id and rest.secret-access-key in catalog_properties, or use the AWS SDK's chain.";
        throw catalogDenied(url.origin, messageOf(error), remedy);
      });
    return { ...request, headers: signed.headers };
  }
}

type Bytes = string | ArrayBuffer | ArrayBufferView;

class Sha256 {
  private readonly hash;

  constructor(secret?: Bytes) {
    this.hash = secret ? createHmac('sha256', bufferOf(secret)) : createHash('sha256');
  }

  update(data: Bytes): void {
    this.hash.update(bufferOf(data));
  }

  digest(): Promise<Uint8Array> {
    return Promise.resolve(this.hash.digest());
  }
}

function bufferOf(data: Bytes): Buffer {
  if (typeof data === 'string') return Buffer.from(data);
  return ArrayBuffer.isView(data)
    ? Buffer.from(data.buffer, data.byteOffset, data.byteLength)
    : Buffer.from(data);
}

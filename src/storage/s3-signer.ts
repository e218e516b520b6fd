import type { S3ClientConfig } from '@aws-sdk/client-s3';
import type { StoreHooks } from './hooks.js';

type Signer = Extract<S3ClientConfig['signer'], { sign: unknown }>;
type SignableRequest = Parameters<Signer['sign']>[0];

/** Headers that proxies drop or that differ between tries, which would spoil a signature. */
const UNSIGNED = /^(expect|user-agent|amz-sdk-.*)$/i;

const escape = (text: string) =>
  encodeURIComponent(text).replace(/[!'()*]/g, (char) => `%${char.charCodeAt(0).toString(16).toUpperCase()}`);

/** Has a REST catalog sign each request, and sends it to the address and with the headers that come back. */
export function remoteSigner(sign: NonNullable<StoreHooks['sign']>, region: () => Promise<string>): Signer {
  return {
    async sign(request) {
      const headers = lowerCased({ ...request.headers, 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD' });
      const signed = await sign({
        region: await region(),
        method: request.method,
        uri: uriOf(request),
        headers: Object.fromEntries(
          Object.entries(headers).flatMap(([name, value]) => (UNSIGNED.test(name) ? [] : [[name, [value]]])),
        ),
      });
      const url = new URL(signed.uri);
      return {
        ...request,
        protocol: url.protocol,
        hostname: url.hostname,
        port: url.port ? Number(url.port) : undefined,
        path: url.pathname + url.search,
        query: {},
        headers: { ...headers, host: url.host, ...lowerCased(signed.headers) },
      };
    },
  };
}

function lowerCased(headers: Record<string, string | string[]>): Record<string, string> {
  return Object.fromEntries(
    Object.entries(headers).map(([name, values]) => [name.toLowerCase(), [values].flat().join(',')]),
  );
}

function uriOf({ protocol, hostname, port, path, query = {} }: SignableRequest): string {
  const pairs = Object.entries(query)
    // The SDK's own marker, which strict signers take for an unknown operation.
    .filter(([name]) => name !== 'x-id')
    .map(([name, value]) => (value ? `${escape(name)}=${escape(String(value))}` : escape(name)));
  return `${protocol}//${hostname}${port ? `:${port}` : ''}${path}${pairs.length ? `?${pairs.join('&')}` : ''}`;
}

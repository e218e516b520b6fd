import http from 'node:http';
import https from 'node:https';
import { buffer } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { gunzip } from 'node:zlib';
import { messageOf } from '../../../../src/errors.js';
import { countRequest } from '../../../../src/storage/meter.js';
import { requestSignal } from '../requests.js';

export interface CatalogRequest {
  method: 'GET' | 'POST';
  url: URL;
  /** With names in lower case. */
  headers: Record<string, string>;
  body?: string;
}

export interface HttpReply {
  status: number;
  headers: http.IncomingHttpHeaders;
  text: string;
}

export class NoReplyError extends Error {
  constructor(
    message: string,
    /** Whether the server may have got the request. */
    readonly connected: boolean,
  ) {
    super(message);
  }
}

/** Shorter than the usual idle limits of servers: a commit sent into a closing socket has an unknown outcome. */
const IDLE_SOCKET_MS = 4000;
const MAX_REPLY_BYTES = 256 << 20;

/** Unlike `fetch`, this tells a request that never left from one whose reply was lost. */
export class HttpClient {
  private readonly plain = new http.Agent({ keepAlive: true, timeout: IDLE_SOCKET_MS });
  private readonly secure = new https.Agent({ keepAlive: true, timeout: IDLE_SOCKET_MS });

  constructor(
    private readonly timeoutMs: number,
    private readonly signal: AbortSignal | undefined,
  ) {}

  async send({ method, url, headers, body }: CatalogRequest): Promise<HttpReply> {
    const { signal, release } = requestSignal(this.timeoutMs, this.signal);
    const isSecure = url.protocol === 'https:';
    let connected = false;
    let receivedBytes = 0;
    try {
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        const agent = isSecure ? this.secure : this.plain;
        const options = { method, agent, signal, headers: { ...headers, 'accept-encoding': 'gzip' } };
        const request = (isSecure ? https : http).request(url, options, resolve).on('error', reject);
        request.once('socket', (socket) => {
          if (request.reusedSocket) connected = true;
          else socket.once(isSecure ? 'secureConnect' : 'connect', () => (connected = true));
        });
        request.end(body);
      });
      const bytes = await buffer(response);
      receivedBytes = bytes.length;
      const isZipped = response.headers['content-encoding'] === 'gzip' && bytes.length > 0;
      const content = isZipped ? await promisify(gunzip)(bytes, { maxOutputLength: MAX_REPLY_BYTES }) : bytes;
      return { status: response.statusCode!, headers: response.headers, text: content.toString() };
    } catch (error) {
      throw new NoReplyError(messageOf(signal.aborted ? signal.reason : error), connected);
    } finally {
      release();
      const [action, sentBytes] = [
        method === 'GET' ? 'read' : 'write',
        Buffer.byteLength(body ?? ''),
      ] as const;
      if (connected) countRequest(this.signal, { service: 'catalog', action, sentBytes, receivedBytes });
    }
  }

  close(): void {
    this.plain.destroy();
    this.secure.destroy();
  }
}

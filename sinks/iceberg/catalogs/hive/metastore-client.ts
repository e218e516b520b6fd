import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { messageOf, TidebergError } from '../../../../src/errors.js';
import { countRequest } from '../../../../src/storage/meter.js';
import { catalogFailed, catalogNotFound, unknownOutcome } from '../failures.js';
import { requestSignal } from '../requests.js';
import {
  asStruct,
  asText,
  decodeReply,
  encodeCall,
  type Struct,
  text,
  textList,
  type ThriftReply,
  type ThriftValue,
} from './thrift-values.js';

export interface MetastoreAnswer {
  result?: ThriftValue;
  /** An exception that the method declares, by its number in the method's `throws` list. */
  refusal?: { number: number; message: string };
}

interface MetastoreHost {
  host: string;
  port: number;
}

const IDLE_SOCKET_MS = 4000;
const CHECK_ADDRESS =
  'Check catalog_uri (thrift://HOST:9083), and that the metastore is running without Kerberos, TLS or framing.';

/** Calls to a Hive Metastore over binary Thrift. A socket carries one call at a time and is kept briefly. */
export class MetastoreClient {
  readonly address: string;
  /** The first address is the one in use. */
  private readonly servers: MetastoreHost[];
  private readonly serverOf = new WeakMap<Socket, MetastoreHost>();
  private readonly idle = new Set<Socket>();

  constructor(
    uris: string | undefined,
    private readonly options: { timeoutMs: number; ugi: string | undefined },
  ) {
    this.servers = (uris ?? '').split(',').map(parseServer);
    this.address = this.servers.map(({ host, port }) => `thrift://${host}:${port}`).join(',');
  }

  /** `changes` names what a writing call changes. If the reply to such a call is lost, its outcome is unknown. */
  async call(
    method: string,
    args: Struct,
    { changes, signal }: { changes?: string; signal?: AbortSignal } = {},
  ): Promise<MetastoreAnswer> {
    const deadline = requestSignal(this.options.timeoutMs, signal);
    let socket: Socket | undefined;
    let reply: ThriftReply;
    try {
      socket = this.takeIdle() ?? (await this.connect(deadline.signal));
      reply = await exchange(socket, encodeCall(method, args), deadline.signal);
      this.idle.add(socket.setTimeout(IDLE_SOCKET_MS).unref());
    } catch (error) {
      if (socket) this.abandon(socket);
      const reason = messageOf(deadline.signal.aborted ? deadline.signal.reason : error);
      throw socket && changes
        ? unknownOutcome(changes, reason)
        : catalogNotFound(this.address, reason, CHECK_ADDRESS);
    } finally {
      deadline.release();
      if (socket) countRequest(signal, { service: 'catalog', action: changes ? 'write' : 'read' });
    }
    if (reply.isFault) {
      const reason = `${method}: ${asText(reply.fields[1])}`;
      throw changes ? unknownOutcome(changes, reason) : catalogFailed(this.address, reason);
    }
    const [number, exception] = Object.entries(reply.fields).find(([id]) => id !== '0') ?? [];
    if (!number) return { result: reply.fields[0] };
    return { refusal: { number: Number(number), message: asText(asStruct(exception)[1]) } };
  }

  /** As `call`, but a refusal is thrown, since the caller expects none. */
  async result(method: string, args: Struct, signal?: AbortSignal): Promise<ThriftValue | undefined> {
    const { result, refusal } = await this.call(method, args, { signal });
    if (refusal) throw catalogFailed(this.address, `${method}: ${refusal.message}`);
    return result;
  }

  close(): void {
    for (const socket of this.idle) socket.destroy();
  }

  private takeIdle(): Socket | undefined {
    for (const socket of this.idle) {
      this.idle.delete(socket);
      if (socket.readyState === 'open') return socket.setTimeout(0).ref();
    }
    return undefined;
  }

  private async connect(signal: AbortSignal): Promise<Socket> {
    const socket = await this.connectToAny(signal);
    const [user, ...groups] = this.options.ugi?.split(':') ?? [];
    try {
      if (user) await exchange(socket, encodeCall('set_ugi', { 1: text(user), 2: textList(groups) }), signal);
      return socket;
    } catch (error) {
      this.abandon(socket);
      throw error;
    }
  }

  /** A hung server still accepts connections, so any failure sends the next call to the next address. */
  private abandon(socket: Socket): void {
    socket.destroy();
    if (this.serverOf.get(socket) !== this.servers[0]) return;
    this.servers.push(this.servers.shift()!);
    for (const idle of this.idle) idle.destroy();
  }

  private async connectToAny(signal: AbortSignal): Promise<Socket> {
    for (let untried = this.servers.length - 1; ; untried--) {
      const server = this.servers[0]!;
      const socket = connect({ ...server, noDelay: true });
      this.serverOf.set(socket, server);
      socket.on('error', () => {}).on('timeout', () => socket.destroy());
      socket.on('close', () => this.idle.delete(socket));
      try {
        await once(socket, 'connect', { signal });
        return socket;
      } catch (error) {
        this.abandon(socket);
        if (untried === 0 || signal.aborted) throw error;
      }
    }
  }
}

function parseServer(uri: string): MetastoreHost {
  const [, host, port = '9083'] =
    /^(?:thrift:\/\/)?([\w.-]+|\[[\da-f:]+\])(?::(\d+))?\/?$/i.exec(uri.trim()) ?? [];
  if (host && Number(port) < 65536) return { host: host.replace(/^\[|\]$/g, ''), port: Number(port) };
  throw new TidebergError(
    'config',
    'Catalog not found: a Hive catalog needs a thrift:// address in catalog_uri.',
    {
      remedy: 'Set catalog_uri to thrift://HOST:9083, or to several such addresses with commas between them.',
    },
  );
}

function exchange(socket: Socket, request: Buffer, signal: AbortSignal): Promise<ThriftReply> {
  signal.throwIfAborted();
  return new Promise((resolve, reject) => {
    let received = Buffer.alloc(0);
    const abort = () => socket.destroy();
    const onClose = () => reject(socket.errored ?? new Error('the connection was closed'));
    const onData = (chunk: Buffer) => {
      received = Buffer.concat([received, chunk]);
      try {
        const reply = decodeReply(received);
        if (!reply) return;
        socket.off('data', onData).off('close', onClose);
        signal.removeEventListener('abort', abort);
        resolve(reply);
      } catch {
        socket.destroy(new Error('the answer is not binary Thrift'));
      }
    };
    signal.addEventListener('abort', abort);
    socket.on('data', onData).on('close', onClose).write(request);
  });
}

import { once } from 'node:events';
import { createServer, request, type IncomingHttpHeaders, type OutgoingHttpHeaders } from 'node:http';
import {
  connect,
  createServer as createTcpServer,
  type AddressInfo,
  type Server,
  type Socket,
} from 'node:net';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

export interface ProxiedRequest {
  method: string;
  /** With its query. */
  path: string;
  headers: IncomingHttpHeaders;
  body: Buffer;
}

export interface Reply {
  status: number;
  headers?: OutgoingHttpHeaders;
  body?: Buffer | string;
  /** Drops the connection after so many bytes of the body. */
  cutAfter?: number;
}

/** Decides what the client gets. `forward` works even after the client has gone, and takes changes to the request. */
export type Fault = (
  request: ProxiedRequest,
  forward: (changes?: Partial<ProxiedRequest>) => Promise<Reply>,
) => Promise<Reply | 'cut'> | Reply | 'cut';

/** A pattern is tried on `METHOD /path?query`. */
export type Match = RegExp | ((request: ProxiedRequest) => boolean);

export const reject =
  (status: number, body = '', headers = {}): Fault =>
  () => ({ status, body, headers });

export const cut: Fault = () => 'cut';

/** The server acts, and the client hears of a failure. */
export const forwardThen =
  (fault: Fault): Fault =>
  async (request, forward) => {
    await forward();
    return fault(request, forward);
  };

/** The client gets the answer to a second delivery. */
export const resend = forwardThen((_, forward) => forward());

export const delay =
  (ms: number): Fault =>
  (_, forward) =>
    sleep(ms).then(() => forward());

/** Keeps requests back until `release`, then delivers them, whether or not the client still waits. */
export function hold() {
  let release!: () => void;
  const released = new Promise<void>((resolve) => (release = resolve));
  const fault: Fault = (_, forward) => released.then(() => forward());
  return Object.assign(fault, { release });
}

function scriptedFaults<Subject, Action>() {
  const rules = new Set<{ take(subject: Subject): Action | undefined }>();
  return {
    add(applies: (subject: Subject) => boolean, action: Action, times: number) {
      let reach!: () => void;
      const rule = {
        hits: 0,
        reached: new Promise<void>((resolve) => (reach = resolve)),
        remove: () => void rules.delete(rule),
        take(subject: Subject) {
          if (!applies(subject)) return undefined;
          if (++rule.hits >= times) rule.remove();
          reach();
          return action;
        },
      };
      rules.add(rule);
      return rule;
    },
    take(subject: Subject) {
      for (const rule of rules) {
        const action = rule.take(subject);
        if (action) return action;
      }
      return undefined;
    },
    clear: () => rules.clear(),
  };
}

async function listen(server: Server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return (server.address() as AddressInfo).port;
}

/** An HTTP proxy before a local server. The Host header passes unchanged, so that signatures hold. */
export async function startHttpProxy(target: string) {
  const { hostname, port: targetPort } = new URL(target);
  const faults = scriptedFaults<ProxiedRequest, Fault>();
  const requests: (Omit<ProxiedRequest, 'body'> & { status?: number })[] = [];

  const deliver = ({ method, path, headers, body }: ProxiedRequest) =>
    new Promise<Reply>((resolve, fail) => {
      const sent = { ...headers };
      if (body.length > 0 || sent['transfer-encoding']) sent['content-length'] = String(body.length);
      for (const name of ['expect', 'transfer-encoding', 'connection']) delete sent[name];
      request({ hostname, port: targetPort, method, path, headers: sent, agent: false }, (answer) => {
        buffer(answer).then(
          (bytes) => resolve({ status: answer.statusCode!, headers: answer.headers, body: bytes }),
          fail,
        );
      })
        .on('error', fail)
        .end(body);
    });

  const server = createServer((incoming, response) => {
    const head = { method: incoming.method!, path: incoming.url!, headers: incoming.headers };
    const logged: (typeof requests)[number] = { ...head };
    const answer = async () => {
      const proxied = { ...head, body: await buffer(incoming) };
      requests.push(logged);
      const forward = (changes = {}) => deliver({ ...proxied, ...changes });
      const reply = await (faults.take(proxied)?.(proxied, forward) ?? forward());
      if (reply === 'cut') return void response.destroy();
      logged.status = reply.status;
      const body = Buffer.from(reply.body ?? '');
      const headers = { ...reply.headers };
      for (const name of ['transfer-encoding', 'connection', 'keep-alive']) delete headers[name];
      if (head.method !== 'HEAD') headers['content-length'] = body.length;
      response.writeHead(reply.status, headers);
      if (reply.cutAfter === undefined) response.end(body);
      else response.write(body.subarray(0, reply.cutAfter), () => response.destroy());
    };
    answer().catch(() => response.destroy());
  });
  const port = await listen(server);

  return {
    port,
    url: `http://127.0.0.1:${port}`,
    /** Every request so far, with the status that its client got. */
    requests,
    /** Applies a fault to the next `times` matching requests. Of several rules, the oldest that matches applies. */
    inject(match: Match, fault: Fault, times = 1) {
      const applies =
        match instanceof RegExp ? (r: ProxiedRequest) => match.test(`${r.method} ${r.path}`) : match;
      return faults.add(applies, fault, times);
    },
    /** Removes every fault, and forgets the requests. */
    clear() {
      faults.clear();
      requests.length = 0;
    },
    async stop() {
      server.closeAllConnections();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}

/** Is handed a chunk from the client. Later chunks of that connection wait until it has returned. */
export type TcpFault = (link: {
  forward(): void;
  cut(): void;
  dropReplies(): void;
  reply(bytes: Buffer): void;
  replaceReply(bytes: Buffer): void;
}) => void | Promise<void>;

/** A TCP proxy before a local server, for Postgres and Thrift. */
export async function startTcpProxy(targetPort: number) {
  const faults = scriptedFaults<Buffer, TcpFault>();
  const sockets = new Set<Socket>();
  let refusing = false;
  let thawed = Promise.resolve();
  let thaw = () => {};

  async function pump(from: Socket, to: Socket, pass: (chunk: Buffer) => void | Promise<void>) {
    try {
      for await (const chunk of from.iterator({ destroyOnReturn: false })) {
        await thawed;
        await pass(chunk as Buffer);
        if (to.writableNeedDrain) await new Promise((resolve) => to.write('', resolve));
      }
    } catch {
      // A reset on one side ends the other like a close.
    }
    await thawed;
    to.destroySoon();
  }

  const server = createTcpServer({ noDelay: true }, (client) => {
    if (refusing) return void client.destroy();
    const upstream = connect({ port: targetPort, host: '127.0.0.1', noDelay: true });
    for (const socket of [client, upstream]) {
      sockets.add(socket.on('error', () => {}).on('close', () => sockets.delete(socket)));
    }
    let replying = true;
    let replacement: Buffer | undefined;
    const link = {
      cut: () => void client.destroy(),
      dropReplies: () => void (replying = false),
      reply: (bytes: Buffer) => void client.write(bytes),
      replaceReply: (bytes: Buffer) => void (replacement = bytes),
    };
    void pump(upstream, client, (chunk) => {
      if (replying) client.write(replacement ?? chunk);
      replacement = undefined;
    });
    void pump(client, upstream, (chunk) => {
      const forward = () => void upstream.write(chunk);
      return (faults.take(chunk) ?? forward)({ ...link, forward });
    });
  });
  const port = await listen(server);
  const cutAll = () => sockets.forEach((socket) => socket.destroy());

  return {
    port,
    /** Applies a fault to the next `times` chunks from a client that contain the text. */
    inject: (text: string, fault: TcpFault, times = 1) =>
      faults.add((chunk) => chunk.includes(text), fault, times),
    /** Drops every open connection. */
    cut: cutAll,
    /** Drops every open connection, and leads new ones to another port. */
    redirect(newPort: number) {
      targetPort = newPort;
      cutAll();
    },
    /** Drops every connection, new ones too, until `clear`. */
    refuse() {
      refusing = true;
      cutAll();
    },
    /** Passes nothing either way, not even a close, until `clear`: a network partition. */
    hold() {
      const earlier = thaw;
      thawed = new Promise((resolve) => (thaw = () => resolve(earlier())));
    },
    clear() {
      faults.clear();
      refusing = false;
      thaw();
    },
    async stop() {
      thaw();
      cutAll();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}

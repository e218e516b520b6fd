// Passes requests to a server on this machine after a delay, and counts them. It is a process of its own, so that
// the benchmark's work cannot hold a request up. Takes that server's port and the delay in milliseconds.
import { Agent, createServer, request } from 'node:http';
import { setTimeout } from 'node:timers';

const [port, delayMs] = process.argv.slice(2).map(Number);
const agent = new Agent({ keepAlive: true });
let exchanges = [];

function relay(incoming, outgoing) {
  const { method, url: path, headers } = incoming;
  const exchange = { method, path, sent: 0, received: 0 };
  exchanges.push(exchange);
  const onward = request({ host: '127.0.0.1', port, method, path, headers, agent }, (reply) => {
    outgoing.writeHead(reply.statusCode, reply.headers);
    reply.on('data', (chunk) => (exchange.received += chunk.length)).pipe(outgoing);
  });
  onward.on('error', () => outgoing.destroy());
  incoming.on('data', (chunk) => (exchange.sent += chunk.length)).pipe(onward);
}

const server = createServer({ keepAliveTimeout: 60_000 }, (incoming, outgoing) => {
  if (incoming.url !== '/_exchanges') return void setTimeout(relay, delayMs, incoming, outgoing);
  outgoing.end(JSON.stringify(exchanges));
  exchanges = [];
});
server.listen(0, '127.0.0.1', () => console.log(`Listening on ${server.address().port}`));

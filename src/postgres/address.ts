import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { homedir, userInfo } from 'node:os';
import { join } from 'node:path';
import { messageOf, TidebergError } from '../errors.js';
import { rememberSecret } from '../redaction.js';
import { readTypedFile, readTypedValue, withoutFraming } from '../typed-text.js';
import {
  PARAMETER_VARIABLES,
  parseConnectionString,
  type ConnectionParameters,
} from './connection-string.js';

export interface AddressSource {
  url?: string;
  /** Wins over `url`, and is read for each new connection, so that a password can be rotated. */
  urlFile?: string;
}

export interface Server {
  /** A name, an IP address or a socket's folder. */
  host: string;
  /** Dialled instead of `host`. */
  hostaddr?: string;
  port: number;
}

export interface Address extends ConnectionParameters {
  servers: Server[];
  user: string;
  dbname: string;
  passfile: string;
  /** The same user's password in another address, for when the password file has none. */
  lentPassword?: string;
}

/**
 * As in libpq, the URL wins over its service, which wins over the `PG*` variables. An address without a
 * password borrows that of `sibling` if the user is the same, so that a password has to be rotated in only one
 * place.
 */
export async function resolveAddress(
  source: AddressSource,
  env = process.env,
  sibling?: Address,
): Promise<Address> {
  const typed = parseConnectionString(
    source.urlFile ? await readUrlFile(source.urlFile) : (source.url ?? ''),
  );
  const inherited: ConnectionParameters = Object.fromEntries(
    Object.entries(PARAMETER_VARIABLES).flatMap(([name, variable]) =>
      variable && env[variable] ? [[name, withoutFraming(env[variable])]] : [],
    ),
  );
  const service = typed.service ?? inherited.service;
  const given = { ...inherited, ...(service ? await readService(service, env) : {}), ...typed };
  if (!source.url && !(given.host ?? given.hostaddr ?? given.dbname ?? given.port)) {
    throw new TidebergError('config', 'No database was named.', {
      remedy: 'Give --postgres-url postgres://user@host/database, or set TIDEBERG_POSTGRES_URL.',
    });
  }
  for (const secret of [given.password, given.sslpassword]) if (secret) rememberSecret(secret);
  const user = given.user ?? userInfo().username;
  const passfile = given.passfile ?? join(homedir(), '.pgpass');
  const dbname = given.dbname ?? user;
  const lentPassword = sibling?.user === user ? sibling.password : undefined;
  return { ...given, user, dbname, passfile, lentPassword, servers: serversOf(given) };
}

/** A digest that is the same for every spelling of one address, and differs for a clone at another. */
export function addressIdOf(address: Address): string {
  const local = /^(\/.*|localhost|127\.0\.0\.1|::1)$/;
  const places = address.servers.map(({ host, port }) => `${host.toLowerCase().replace(local, '')}:${port}`);
  const identity = JSON.stringify([places.sort(), address.dbname]);
  return createHash('sha256').update(identity).digest('hex').slice(0, 16);
}

/** The password from the URL or the environment, or else from the first matching line of the password file. */
export async function passwordFor(address: Address, server: Server): Promise<string> {
  if (address.password) return address.password;
  const file = await stat(address.passfile).catch(() => undefined);
  if (file?.isFile()) {
    if (process.platform !== 'win32' && file.mode & 0o077) {
      throw new TidebergError('denied', `The password file ${address.passfile} is open to other users.`, {
        remedy: `chmod 600 ${address.passfile}`,
      });
    }
    const hosts = server.host.startsWith('/') ? [server.host, 'localhost'] : [server.host];
    const wanted = [hosts, [String(server.port)], [address.dbname], [address.user]];
    for (const line of (await readTypedFile(address.passfile)).split(/[\r\n]+/)) {
      const fields = [...`${line}:`.matchAll(/((?:[^:\\]|\\.)*):/g)].map((match) => match[1]!);
      const values = fields.map((field) => field.replace(/\\(.)/g, '$1'));
      if (values[4] && wanted.every((any, index) => fields[index] === '*' || any.includes(values[index]!))) {
        rememberSecret(values[4]);
        return values[4];
      }
    }
  }
  if (address.lentPassword) return address.lentPassword;
  throw new TidebergError(
    'denied',
    `Postgres asks for the password of "${address.user}", and none was given.`,
    {
      remedy: file
        ? `${address.passfile} has no line for ${server.host}:${server.port}:${address.dbname}:${address.user}. Add one, or set PGPASSWORD.`
        : 'Put it in the URL, in PGPASSWORD or in ~/.pgpass.',
    },
  );
}

function serversOf(given: ConnectionParameters): Server[] {
  const hosts = given.host?.split(',') ?? [];
  const hostaddrs = given.hostaddr?.split(',') ?? [];
  const ports = given.port?.split(',') ?? [];
  const count = Math.max(hosts.length, hostaddrs.length, 1);
  if (ports.length > 1 && ports.length < count) {
    throw new TidebergError('config', `The Postgres URL has ${count} hosts, but ${ports.length} ports.`, {
      remedy: 'Give one port for all of them, or one for each.',
    });
  }
  return Array.from({ length: count }, (_, index) => {
    const text = ports[ports.length === 1 ? 0 : index] || '5432';
    const port = Number(text);
    if (!/^\s*\+?\d+\s*$/.test(text) || port < 1 || port > 65535) {
      throw new TidebergError('config', 'The Postgres port is not a number from 1 to 65535.', {
        remedy: 'Check the URL and PGPORT.',
      });
    }
    const hostaddr = hostaddrs[index] || undefined;
    return { host: hosts[index] || hostaddr || defaultHost(port), hostaddr, port };
  });
}

function defaultHost(port: number): string {
  const folders = ['/var/run/postgresql', '/tmp'];
  return folders.find((folder) => existsSync(join(folder, `.s.PGSQL.${port}`))) ?? 'localhost';
}

function readUrlFile(path: string): Promise<string> {
  return readTypedValue(path).catch((cause: unknown) => {
    throw new TidebergError('config', `Cannot read the Postgres URL: ${messageOf(cause)}`, {
      remedy: 'Check the path of the URL file, and that the relay may read it.',
      cause,
    });
  });
}

export function serviceFile(env = process.env): string {
  return env.PGSERVICEFILE ?? join(homedir(), '.pg_service.conf');
}

async function readService(name: string, env: NodeJS.ProcessEnv): Promise<ConnectionParameters> {
  const lines = (await readTypedFile(serviceFile(env)).catch(() => ''))
    .split('\n')
    .map((line) => line.trim());
  const start = lines.indexOf(`[${name}]`);
  if (start < 0) {
    throw new TidebergError('config', `The service "${name}" is not defined in ${serviceFile(env)}.`, {
      remedy: 'Check PGSERVICE and PGSERVICEFILE.',
    });
  }
  const end = lines.findIndex((line, index) => index > start && line.startsWith('['));
  const pairs = lines
    .slice(start + 1, end < 0 ? undefined : end)
    .flatMap((line) => /^(\w+)\s*=\s*(.*)$/.exec(line)?.slice(1).join('\n') ?? [])
    .map((pair) => `${pair.replace(/['\\]/g, '\\$&').replace('\n', "='")}'`);
  return parseConnectionString(pairs.join(' '));
}

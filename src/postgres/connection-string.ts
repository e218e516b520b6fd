import { TidebergError } from '../errors.js';
import { nearest } from '../typed-text.js';

/** libpq's parameters that we honour, each with its variable. */
export const PARAMETER_VARIABLES = {
  host: 'PGHOST',
  hostaddr: 'PGHOSTADDR',
  port: 'PGPORT',
  dbname: 'PGDATABASE',
  user: 'PGUSER',
  password: 'PGPASSWORD',
  passfile: 'PGPASSFILE',
  service: 'PGSERVICE',
  options: 'PGOPTIONS',
  application_name: 'PGAPPNAME',
  connect_timeout: 'PGCONNECT_TIMEOUT',
  channel_binding: 'PGCHANNELBINDING',
  sslmode: 'PGSSLMODE',
  sslnegotiation: 'PGSSLNEGOTIATION',
  sslrootcert: 'PGSSLROOTCERT',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  sslpassword: undefined,
  sslcrl: 'PGSSLCRL',
  ssl_min_protocol_version: 'PGSSLMINPROTOCOLVERSION',
  ssl_max_protocol_version: 'PGSSLMAXPROTOCOLVERSION',
} as const;

export type ConnectionParameters = { -readonly [Name in keyof typeof PARAMETER_VARIABLES]?: string };

/** These parameters are accepted and ignored, because the relay settles such things by itself. */
const IGNORED =
  /^(client_encoding|fallback_application_name|gssencmode|keepalives(_\w+)?|load_balance_hosts|replication|sslcompression|sslsni|target_session_attrs|tcp_user_timeout|uselibpqcompat)$/;

const SCHEME = /^(jdbc:)?postgres(ql)?(\+\w+)?:\/\//i;

const FORMS =
  "Write it as postgres://user@host:5432/database or as 'host=… user=… dbname=…'. " +
  'In a URL, percent-encode special characters: %40 for @, %25 for %.';

/** Far more than any token or list of servers needs. */
const LONGEST_TEXT = 64 * 1024;

/** A parameter's name and value, and whether that name may really be a part of a password. */
type Pair = [name: string, value: string, mayBeSecret?: boolean];

const isKnown = (name: string) =>
  name === 'ssl' || Object.hasOwn(PARAMETER_VARIABLES, name) || IGNORED.test(name);

/** Reads a URL or `key=value` pairs. No error quotes what may be a password, or a part of one. */
export function parseConnectionString(typed: string): ConnectionParameters {
  if (typed.length > LONGEST_TEXT) throw malformed('it is longer than 64 KiB');
  const text = typed.trim().replace(/^(['"])(.*)\1$/, '$2');
  const parameters: Record<string, string> = {};
  for (const [name, value, mayBeSecret] of SCHEME.test(text)
    ? urlPairs(text.replace(SCHEME, ''))
    : keywordPairs(text)) {
    if (!isKnown(name))
      throw mayBeSecret
        ? malformed('a parameter is unknown, or the password is not quoted or encoded')
        : unknown(name);
    // The protocol ends each value with a NUL, so the rest would be read as another parameter.
    if (value.includes('\0')) throw malformed('it holds a NUL character');
    if (name === 'ssl') parameters.sslmode = ['true', '1'].includes(value) ? 'require' : 'disable';
    else if (value === '') delete parameters[name];
    else if (!IGNORED.test(name)) parameters[name] = value;
  }
  return parameters;
}

/** A password typed without encoding may hold @, ?, / or #, so not every ? begins the parameters. */
function splitQuery(url: string): [address: string, query: string] {
  const [slash, lastAt] = [url.indexOf('/'), url.lastIndexOf('@')];
  for (const { index, 1: name } of url.matchAll(/\?(?:([a-z_]+)=|$)/g)) {
    const inPassword = index < lastAt && (slash < 0 || index < slash) && !isKnown(name!);
    if (!inPassword) return [url.slice(0, index), url.slice(index + 1)];
  }
  return [url, ''];
}

function* urlPairs(url: string): Iterable<Pair> {
  const [address, query] = splitQuery(url);
  const at = /^[^:@]*\//.test(address) ? -1 : address.lastIndexOf('@');
  if (at >= 0) {
    const [user, password] = splitOnce(address.slice(0, at), ':');
    yield ['user', decode(user)];
    yield ['password', decode(password)];
  }
  const [servers, database] = splitOnce(address.slice(at + 1), '/');
  const places = servers.split(',').map((server) => {
    const match = /^(?:\[([^\]]+)\]|([^:]*))(?::(\d*))?$/.exec(server);
    if (!match) throw malformed('its host or port cannot be read');
    return { host: decode(match[1] ?? match[2]!), port: match[3] ?? '' };
  });
  yield ['host', places.map((place) => place.host).join(',')];
  yield ['port', places.map((place) => place.port).join(',')];
  yield ['dbname', decode(database.replace(/\/$/, ''))];
  // What comes before an @ may still be the password, and so may what follows a password.
  let mayBeSecret = query.includes('@');
  for (const pair of query.split('&').filter(Boolean)) {
    if (!/^\w+=/.test(pair)) throw malformed('a parameter lacks its "="');
    const [name, value] = splitOnce(pair, '=');
    yield [name, decode(value), mayBeSecret];
    mayBeSecret ||= name.endsWith('password');
  }
}

function* keywordPairs(text: string): Iterable<Pair> {
  // As for libpq, only ASCII's white space ends a value.
  const pair =
    /(\w+)[\t-\r ]*=[\t-\r ]*(?![\t-\r ])(?:'((?:[^'\\]|\\.)*)'|((?!')(?:[^\t-\r \\]|\\.)*))[\t-\r ]*/sy;
  let mayBeSecret = false;
  while (pair.lastIndex < text.length) {
    const match = pair.exec(text);
    if (!match) throw malformed('it is neither a postgres:// URL nor key=value pairs');
    yield [match[1]!, (match[2] ?? match[3]!).replace(/\\(.)/gs, '$1'), mayBeSecret];
    mayBeSecret ||= match[1]!.endsWith('password');
  }
}

function splitOnce(text: string, separator: string): [string, string] {
  const index = text.indexOf(separator);
  return index < 0 ? [text, ''] : [text.slice(0, index), text.slice(index + 1)];
}

/** Text that is not valid percent-encoding was never encoded. */
function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function malformed(reason: string): TidebergError {
  return new TidebergError('config', `The Postgres URL is not valid: ${reason}.`, { remedy: FORMS });
}

function unknown(name: string): TidebergError {
  return new TidebergError('config', `The Postgres URL has an unknown parameter "${name.slice(0, 64)}".`, {
    remedy: `Remove it, or did you mean "${nearest(name, Object.keys(PARAMETER_VARIABLES))}"?`,
  });
}

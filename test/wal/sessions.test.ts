import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Connections } from '../../src/postgres/connections.js';
import { defer, tempDir } from '../support/cleanup.js';
import { startCli } from '../support/cli.js';
import { startCluster } from '../support/postgres.js';
import { Mirror } from './mirror.js';

const SENDER = 'SELECT active_pid FROM pg_replication_slots WHERE database = current_database()';

/** The flags for each source of a password, and what its file holds. */
const SOURCES: Record<string, (file: string, url: URL) => { flags: string[]; content: string }> = {
  'the URL file': (file, url) => ({ flags: ['--postgres-url-file', file], content: url.href }),
  'the URL file, beside a replication URL without one': (file, url) => ({
    flags: [
      '--postgres-url-file',
      file,
      '--replication-url',
      `postgres://${url.username}@${url.host}${url.pathname}`,
    ],
    content: url.href,
  }),
  'the replication URL file': (file, url) => ({
    flags: ['--postgres-url-file', file, '--replication-url-file', file],
    content: url.href,
  }),
  'the password file': (file, url) => ({
    flags: ['--postgres-url', `postgres://${url.username}@${url.host}${url.pathname}?passfile=${file}`],
    content: `*:*:*:*:${url.password}`,
  }),
  'the service file': (_file, url) => ({
    flags: ['--postgres-url', `postgres://${url.username}@${url.host}${url.pathname}?service=shop`],
    content: `[shop]\npassword=${url.password}`,
  }),
};

test.each(Object.keys(SOURCES))('a password rotated in %s reaches the stream', async (source) => {
  const mirror = await Mirror.create('CREATE TABLE t (id int PRIMARY KEY)');
  const { db } = mirror;
  const file = join(tempDir(), 'secret');
  const store = (password: string) => {
    const { flags, content } = SOURCES[source]!(file, Object.assign(new URL(db.url), { password }));
    writeFileSync(file, content, { mode: 0o600 });
    return flags;
  };
  const relay = (mirror.relay = startCli(['run', ...store(db.password)], { env: { PGSERVICEFILE: file } }));
  await mirror.caughtUp();
  const first = await relay.waitFor(() => db.admin.value(SENDER));

  // The file is late, so the stream is refused once, and must not settle for the sql transport.
  await db.admin.query(`ALTER ROLE ${db.name} PASSWORD 'rotated-secret-2'`);
  await db.admin.query('SELECT pg_terminate_backend($1)', [first]);
  await relay.waitForOutput(/password authentication failed/);
  expect(relay.output).not.toContain('Using the sql transport');
  store('rotated-secret-2');
  await relay.waitFor(() => relay.output.split('Streaming changes').length > 2);

  await db.admin.query(`ALTER ROLE ${db.name} PASSWORD '${db.password}'`);
  store(db.password);
  await mirror.run('INSERT INTO t VALUES (1)');
  await mirror.expectEqual('t');
  expect(relay.output).not.toContain('rotated-secret-2');
});

/** Each ends a session, fails its statements or changes their results. Servers lack some of them. */
const HOSTILE = {
  transaction_timeout: '1s',
  idle_session_timeout: '1s',
  idle_in_transaction_session_timeout: '1s',
  statement_timeout: '1s',
  lock_timeout: '1ms',
  default_transaction_read_only: 'on',
  default_transaction_isolation: 'serializable',
  exit_on_error: 'on',
  restrict_nonsystem_relation_kind: 'view',
  transform_null_equals: 'on',
  backslash_quote: 'off',
  enable_tidscan: 'off',
  gin_fuzzy_search_limit: '1',
  client_min_messages: 'debug5',
};

test.each([
  ['14', 'stream'],
  ['18', 'sql'],
])("no setting of the relay's role disturbs it, on Postgres %s by %s", async (version, transport) => {
  const mirror = await Mirror.create(
    "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'copied')",
    { transport },
    { cluster: await startCluster({ version }) },
  );
  const { db } = mirror;
  const known = await db.value<string[]>('SELECT array_agg(name) FROM pg_settings');
  const hostile = Object.entries(HOSTILE).filter(([name]) => known.includes(name));
  const relayRole = await db.createRole(`REPLICATION IN ROLE ${db.name}`);
  for (const [name, value] of hostile)
    await db.admin.query(`ALTER ROLE ${relayRole.name} SET ${name} = '${value}'`);

  mirror.relay = startCli(['run'], { db: relayRole });
  await mirror.relay.waitFor(() =>
    db.admin.value(
      "SELECT count(*) > 0 FROM pg_stat_activity WHERE usename = $1 AND backend_start < now() - interval '2s'",
      [relayRole.name],
    ),
  );
  await mirror.run("INSERT INTO t VALUES (2, 'streamed')");
  await mirror.expectEqual('t');
  expect(mirror.relay.logs().filter(({ level }) => level === 'error')).toEqual([]);

  const connections = new Connections({ url: relayRole.url });
  defer(() => connections.close());
  await connections.session(async (client) => {
    await client.query('BEGIN; SELECT pg_sleep(1.2); COMMIT');
    const { rows } = await client.query(
      'SELECT name FROM unnest($1::text[], $2::text[]) given (name, value) WHERE current_setting(name) = value',
      [hostile.map(([name]) => name), hostile.map(([, value]) => value)],
    );
    expect(rows).toEqual([]);
  });
});

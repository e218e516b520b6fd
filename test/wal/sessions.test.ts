import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { startCli } from '../support/cli.js';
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

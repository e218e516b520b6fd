import { readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createCertificate, serverFolder } from './certificates.js';
import { debianServer } from './debian-package.js';
import { freePort } from './free-port.js';
import { SERVER_ACCOUNT } from './postgres-install.js';
import type { TestDatabase } from './postgres.js';
import { TestProcess } from './process.js';
import { PROJECT_DIR } from './project.js';

/** Debian's PgBouncer on `config/pgbouncer.ini`, with SCRAM and TLS. `entries` adds databases, by their settings. */
export async function startPgBouncer(db: TestDatabase, entries: Record<string, string> = {}) {
  const [program, dir, port] = [
    await debianServer('pgbouncer', 'pgbouncer'),
    await serverFolder(),
    await freePort(),
  ];
  await createCertificate(dir, 'server', 'localhost');
  // PgBouncer skips a file with the inode, size and second of the last one, so each is written anew.
  const setPassword = async (password: string) => {
    await writeFile(join(dir, 'userlist.new'), `"${db.name}" "${password}"\n`);
    await rename(join(dir, 'userlist.new'), join(dir, 'userlist.txt'));
  };
  await setPassword(db.password);
  const target = 'host=127.0.0.1 port=5432 dbname=shop';
  const added = Object.entries(entries).map(([name, settings]) => `${name} = ${target} ${settings}`);
  const config = (await readFile(join(PROJECT_DIR, 'config/pgbouncer.ini'), 'utf8'))
    .replace('[databases]', ['[databases]', ...added].join('\n'))
    .replaceAll(target, `host=127.0.0.1 port=${new URL(db.url).port} dbname=${db.name}`)
    .replace('listen_port = 6432', `listen_port = ${port}`)
    .replaceAll('/etc/pgbouncer', dir);
  await writeFile(join(dir, 'pgbouncer.ini'), config);

  const start = async () => {
    const options = { env: program.env, cwd: dir, ...SERVER_ACCOUNT };
    const started = new TestProcess(program.path, ['pgbouncer.ini'], options);
    await started.waitForOutput(/process up/);
    return started;
  };
  let server = await start();
  const urlOf = (entry: string) =>
    `postgres://${db.name}:${db.password}@127.0.0.1:${port}/${entry}?sslmode=require`;
  return {
    /** The session pool. */
    url: urlOf('shop_tideberg'),
    urlOf,
    log: () => server.output,
    /** Open connections stay. */
    async changePassword(password: string) {
      await setPassword(password);
      server.signal('SIGHUP');
    },
    async restart() {
      await server.kill();
      server = await start();
    },
  };
}

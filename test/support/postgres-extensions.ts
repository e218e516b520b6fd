import { execFile } from 'node:child_process';
import { mkdir, readdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { Cluster, ServerSettings } from './cluster.js';
import { installOnce, runProgram } from './install-once.js';
import { installPostgres, type PostgresInstall, serverRoot } from './postgres-install.js';
import { startCluster } from './postgres.js';

/** Debian 13 is the first with TimescaleDB. Its build needs that release's C library, which the machine may lack. */
const RELEASE = 'trixie';
const KEYRING = '/usr/share/keyrings/debian-archive-keyring.gpg';
const PACKAGES = ['postgresql-17-partman', 'postgresql-17-timescaledb', 'libc6'];

/** A private Postgres 17 in which pg_partman and TimescaleDB's Apache edition can be created. */
export async function startClusterWithExtensions(settings?: ServerSettings): Promise<Cluster> {
  return startCluster({ install: await installExtensions(), settings });
}

async function installExtensions(): Promise<PostgresInstall> {
  const { bin, template } = await installPostgres('17');
  const dir = await installOnce(join(serverRoot(), 'extensions-17'), async (dir) => {
    await unpackPackages(dir);
    const copy = (from: string, to: string) => runProgram('cp', ['-a', from, to], { cwd: dir });
    await copy(join(bin, '..'), 'native');
    await copy('root/usr/lib/postgresql/17/lib/.', 'native/lib/postgresql');
    await copy('root/usr/share/postgresql/17/extension/.', 'native/share/postgresql/extension');

    const libraries = join(dir, 'root/usr/lib', `${process.arch === 'x64' ? 'x86_64' : 'aarch64'}-linux-gnu`);
    const loader = (await readdir(libraries)).find((name) => name.startsWith('ld-linux'))!;
    const launcher = `exec '${libraries}/${loader}' --library-path '${libraries}' '${dir}/native/bin/postgres' "$@"`;
    await writeFile(join(dir, 'postgres'), `#!/bin/sh\n${launcher}\n`, { mode: 0o755 });
    await runProgram('chmod', ['-R', 'a+rX', dir]);
  });
  return { bin: dir, template };
}

/** The one that the machine takes its own packages from. */
async function debianMirror(): Promise<string> {
  const query = ['indextargets', '--no-release-info', '--format', '$(REPO_URI)'];
  const uris = (await promisify(execFile)('apt-get', query)).stdout.split('\n');
  const mirror = uris.find((uri) => /debian(\.list)?\/?$/.test(uri));
  if (!mirror)
    throw new Error(
      "apt has no mirror of Debian among its sources, and the extensions are Debian's packages.",
    );
  return mirror;
}

/** With package lists of its own, so that the machine's stay as they are. */
async function unpackPackages(dir: string): Promise<void> {
  await mkdir(join(dir, 'lists/partial'), { recursive: true });
  await writeFile(
    join(dir, 'sources.list'),
    `deb [signed-by=${KEYRING}] ${await debianMirror()} ${RELEASE} main\n`,
  );
  const options = [
    `Dir::Etc::sourcelist=${dir}/sources.list`,
    'Dir::Etc::sourceparts=-',
    `Dir::State::lists=${dir}/lists`,
    `Dir::Cache=${dir}`,
    'Dir::State::status=/dev/null',
  ].flatMap((option) => ['-o', option]);
  await runProgram('apt-get', [...options, 'update']);
  await runProgram('apt-get', [...options, 'download', ...PACKAGES], { cwd: dir });
  for (const file of (await readdir(dir)).filter((name) => name.endsWith('.deb'))) {
    await runProgram('dpkg-deb', ['--extract', file, 'root'], { cwd: dir });
  }
}

import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, readdir } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { installOnce, runProgram, withLock } from './install-once.js';
import { CACHE_DIR } from './project.js';

/** A virtual environment with these pinned packages. Returns its `bin` folder. */
export async function pythonEnv(name: string, requirements: string[]): Promise<string> {
  const digest = createHash('sha256').update(requirements.join('\n')).digest('hex').slice(0, 8);
  const dir = await installOnce(join(CACHE_DIR, `python-${name}-${digest}`), async (dir) => {
    await runProgram('python3', ['-m', 'venv', dir]);
    await runProgram(join(dir, 'bin/pip'), ['install', '--quiet', '--no-compile', ...requirements]);
  });
  return join(dir, 'bin');
}

/** Maven only downloads here, so optimising its code would cost more than it saves. */
export function maven(cwd: string, ...args: string[]): Promise<string> {
  const MAVEN_OPTS = `${process.env.MAVEN_OPTS ?? ''} -XX:TieredStopAtLevel=1`;
  return runProgram('mvn', ['--batch-mode', '--quiet', ...args], {
    cwd,
    env: { ...process.env, MAVEN_OPTS },
  });
}

/** The path of one jar, without its dependencies, given as `group:artifact:version[:classifier]`. */
export async function mavenJar(coordinates: string): Promise<string> {
  const [group, artifact, version, ...classifier] = coordinates.split(':');
  const dir = await installOnce(join(CACHE_DIR, 'jars', coordinates.replaceAll(':', '-')), (dir) =>
    maven(
      dir,
      'dependency:copy',
      `-DoutputDirectory=${dir}`,
      `-Dartifact=${[group, artifact, version, 'jar', ...classifier].join(':')}`,
    ),
  );
  return join(
    dir,
    (await readdir(dir)).find((name) => name.endsWith('.jar'))!,
  );
}

/** The path of a program. If it is missing and we are root, its Debian package is installed. */
export async function aptProgram(program: string, debianPackage: string): Promise<string> {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin'];
  const find = () => folders.map((folder) => join(folder, program)).find((path) => existsSync(path));
  if (!find() && process.getuid?.() === 0) {
    await mkdir(CACHE_DIR, { recursive: true });
    await withLock(join(CACHE_DIR, 'apt.lock'), async () => {
      if (find()) return;
      const env = { ...process.env, DEBIAN_FRONTEND: 'noninteractive' };
      const install = ['install', '-y', '--no-install-recommends', '-o', 'DPkg::Lock::Timeout=600'];
      await runProgram('apt-get', ['update'], { env });
      await runProgram('apt-get', [...install, debianPackage], { env });
    });
  }
  const path = find();
  if (!path)
    throw new Error(`This test needs ${program}. Install it with: sudo apt-get install ${debianPackage}`);
  return path;
}

/** Installs a package of conda-forge, such as `postgresql=18`, with its programs in `prefix/bin`. */
export async function condaPackage(spec: string, prefix: string): Promise<void> {
  const create = ['create', '--yes', '--quiet', '--prefix', prefix, '--channel', 'conda-forge'];
  const cache = ['--root-prefix', join(CACHE_DIR, 'micromamba'), '--always-copy'];
  await runProgram('micromamba', [...create, ...cache, spec]).catch((cause) => {
    throw new Error(`This test needs micromamba on the PATH, to install ${spec}.`, { cause });
  });
}

/** An emulator's build takes far longer than its work. The tag leaves out the bulk of Google's client. */
const QUICK_GO_BUILD = ['-gcflags=all=-N -l -dwarf=false', '-ldflags=-s -w', '-tags=disable_grpc_modules'];

/** The path of a program built from a Go module. */
export async function goProgram(path: string, version: string): Promise<string> {
  const name = path.split('/').at(-1)!;
  const dir = await installOnce(join(CACHE_DIR, `go-${name}-${version}`), (dir) =>
    runProgram('go', ['install', ...QUICK_GO_BUILD, `${path}@${version}`], {
      env: { ...process.env, GOBIN: dir, CGO_ENABLED: '0', GOGC: '400' },
    }),
  );
  return join(dir, name);
}

/** The folder of an npm package that is too heavy to be a development dependency. */
export async function npmPackage(name: string, version: string): Promise<string> {
  const dir = await installOnce(join(CACHE_DIR, `npm-${name.replaceAll('/', '-')}-${version}`), (dir) =>
    runProgram('npm', [
      'install',
      '--prefix',
      dir,
      '--ignore-scripts',
      '--no-audit',
      '--no-fund',
      `${name}@${version}`,
    ]),
  );
  return join(dir, 'node_modules', name);
}

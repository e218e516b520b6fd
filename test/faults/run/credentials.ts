import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempDir } from '../../support/cleanup.js';

/** The files from which the relays take their password, as a secret manager would mount them. */
export class Credentials {
  private readonly dir = tempDir();
  readonly pooledUrlFile = join(this.dir, 'pooled-url');
  readonly directUrlFile = join(this.dir, 'direct-url');
  /** For the replication URL, which has no password of its own. */
  readonly passfile = join(this.dir, 'pgpass');

  constructor(private readonly urls: { pooled: string; direct: string }) {
    this.write(new URL(urls.direct).password);
  }

  write(password: string): void {
    const withPassword = (url: string) => Object.assign(new URL(url), { password }).href;
    replaceFile(this.pooledUrlFile, withPassword(this.urls.pooled));
    replaceFile(this.directUrlFile, withPassword(this.urls.direct));
    replaceFile(this.passfile, `*:*:*:*:${password}`);
  }
}

function replaceFile(path: string, line: string): void {
  writeFileSync(`${path}.new`, `${line}\n`, { mode: 0o600 });
  renameSync(`${path}.new`, path);
}

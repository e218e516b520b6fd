import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { type CachedKind, CacheSpace, Pins } from '../../src/cache-space.js';
import { defer, tempDir } from '../support/cleanup.js';

/** With room for four files, which each pipeline's folder shares. */
function smallCache() {
  const dir = tempDir();
  defer(CacheSpace.limit(dir, 4));
  const use = (kind: CachedKind, name: string, pins?: Pins) => {
    const own = new Pins();
    CacheSpace.of(join(dir, `pipeline-${name}`)).use(kind, join(dir, name), 1024 * 1024, pins ?? own);
    writeFileSync(join(dir, name), '');
    own.release();
  };
  return { use, names: () => readdirSync(dir).sort().join('') };
}

test('the least recently used files go, and copies before indexes', () => {
  const { use, names } = smallCache();
  for (const name of 'AB') use('index', name);
  for (const name of 'abac') use('copy', name);
  expect(names()).toBe('ABac');
  for (const name of 'ACD') use('index', name);
  expect(names()).toBe('ACDc');
});

test('files that are being read stay, until the last reader is done', () => {
  const { use, names } = smallCache();
  const [first, second] = [new Pins(), new Pins()];
  use('copy', 'a', second);
  for (const name of 'abcdef') use('copy', name, first);
  expect(names()).toBe('abcdef');
  first.release();
  expect(names()).toBe('adef');
  second.release();
  use('copy', 'g');
  expect(names()).toBe('defg');
});

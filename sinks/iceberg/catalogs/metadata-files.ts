import { randomBytes, randomUUID } from 'node:crypto';
import { hasKind } from '../../../src/errors.js';
import { pathSegment } from '../../../src/storage/location.js';
import type { Store } from '../../../src/storage/store.js';
import { compresses } from '../format/metadata-json.js';
import { fileNameOf } from '../format/file-names.js';
import { metadataFolder, type TableMetadata } from '../format/metadata.js';

const SUFFIX = '.metadata.json';

/** A folder that holds files may belong to a renamed table, or to another database's table of the same name. */
export async function unusedLocation(store: Store, parent: string, name: string): Promise<string> {
  const plain = `${parent.replace(/\/+$/, '')}/${pathSegment(name)}`;
  for await (const file of store.list(plain)) if (file) return `${plain}.${randomBytes(4).toString('hex')}`;
  return plain;
}

/** The number that a metadata file's name begins with, or -1. */
export function versionOf(metadataLocation: string): number {
  return Number(/^(\d+)-/.exec(fileNameOf(metadataLocation))?.[1] ?? -1);
}

export function nextMetadataLocation(metadata: TableMetadata, previous: string | undefined): string {
  const version = versionOf(previous ?? '') + 1;
  const stem = `${String(version).padStart(5, '0')}-${randomUUID()}${compresses(metadata) ? '.gz' : ''}`;
  return `${metadataFolder(metadata)}/${stem}${SUFFIX}`;
}

/** Old engines name a compressed file `.metadata.json.gz`, which a hint cannot spell. */
export const canBeHinted = (metadataLocation: string): boolean => metadataLocation.endsWith(SUFFIX);

/** Lets DuckDB, PyIceberg and ClickHouse open the table by its folder. They would not trim a newline. */
export function writeVersionHint(store: Store, metadataLocation: string): Promise<void> {
  const name = fileNameOf(metadataLocation);
  const folder = metadataLocation.slice(0, -name.length);
  return store.write(`${folder}version-hint.text`, Buffer.from(name.slice(0, -SUFFIX.length)));
}

/** The metadata file that the hint beside this one names. */
export async function readVersionHint(store: Store, metadataLocation: string): Promise<string> {
  const folder = metadataLocation.slice(0, -fileNameOf(metadataLocation).length);
  const stem = (await store.read(`${folder}version-hint.text`)).toString().trim();
  return `${folder}${fileNameOf(stem)}${SUFFIX}`;
}

export function unlessMissing<T>(reading: Promise<T>): Promise<T | undefined> {
  return reading.catch((error: unknown) => {
    if (hasKind(error, 'not-found')) return undefined;
    throw error;
  });
}

/** The files that a commit pushed off the table's log, unless the table says to keep them. */
export function fallenOffLog(before: TableMetadata, after: TableMetadata): string[] {
  const keeps = (property: string) => after.properties[property]?.toLowerCase() === 'false';
  if (keeps('write.metadata.delete-after-commit.enabled') || keeps('gc.enabled')) return [];
  const kept = new Set(after['metadata-log'].map((entry) => entry['metadata-file']));
  return before['metadata-log']
    .map((entry) => entry['metadata-file'])
    .filter((url) => !kept.has(url) && url.startsWith(`${metadataFolder(after)}/`));
}

import { createHash } from 'node:crypto';
import { TidebergError } from '../../../src/errors.js';
import type { TableId } from '../../../src/lake/model/table-id.js';
import { pathSegment } from '../../../src/storage/location.js';

/** For catalogs that take any name. */
export function exactId(namespace: string, name: string): TableId {
  // An empty level cannot be addressed, nor can a URL's path hold `.` or `..`.
  const levels = namespace.split('.').map((level) => level || '_');
  const id = { namespace: levels, name: /^\.\.?$/.test(name) ? name.replaceAll('.', '_') : name };
  return withinLength(id, 255);
}

/** For Glue and Hive: one level, and only `[a-z0-9_]`. */
export function foldedId(namespace: string, name: string, maxLength: number): TableId {
  return withinLength({ namespace: [folded(namespace)], name: folded(name) }, maxLength);
}

function folded(name: string): string {
  const plain = name.toLowerCase().replace(/[^a-z0-9_]/gu, '_');
  if (/^[ -~]*$/.test(name)) return plain;
  // Without the digest, all names of one length in another script would become the same row of underscores.
  return `${plain}_${createHash('sha256').update(name).digest('hex').slice(0, 8)}`;
}

function withinLength(id: TableId, maxLength: number): TableId {
  const long = [id.namespace.join('.'), id.name].find((name) => [...name].length > maxLength);
  if (!long) return id;
  throw new TidebergError('table', `The name ${long} is longer than the catalog's ${maxLength} characters.`, {
    remedy: 'Set a shorter namespace or table in the pipeline.',
  });
}

/** All levels share one folder name, so that no table's folder lies inside another's. */
export function namespaceFolder(warehouse: string, id: TableId): string {
  return `${warehouse}/${pathSegment(id.namespace.join('.'))}`;
}

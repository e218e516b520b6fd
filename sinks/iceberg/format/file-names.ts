import { randomUUID } from 'node:crypto';
import { dataFolder, metadataFolder, type TableMetadata } from './metadata.js';

// Tables may share a folder, so a name carries the start of its table's UUID. Nothing else proves that an
// unreferenced file is ours to remove.
const prefixOf = (metadata: TableMetadata) =>
  `tb-${metadata['table-uuid'].replaceAll('-', '').slice(0, 12)}-`;

/** In the name of a data or delete file, so that maintenance can tell how it was written without opening it. */
const REVISION = 'r2';

export function newFileName(metadata: TableMetadata, extension: string): string {
  return `${prefixOf(metadata)}${randomUUID()}.${extension}`;
}

export function newFileUrl(
  metadata: TableMetadata,
  extension: 'parquet' | 'puffin',
  labels: string[] = [],
): string {
  return `${dataFolder(metadata)}/${newFileName(metadata, [...labels, REVISION, extension].join('.'))}`;
}

export function newManifestUrl(metadata: TableMetadata, kind: 'manifest' | 'list'): string {
  return `${metadataFolder(metadata)}/${newFileName(metadata, `${kind}.avro`)}`;
}

/** Equal for the spellings that engines have for one file, such as `file:/` and `file:///`, or `s3a://`. */
export function fileNameOf(url: string): string {
  return url.slice(url.lastIndexOf('/') + 1);
}

/** Whether the first release wrote the file. It put no revision in its names. */
export function isOfFirstRevision(metadata: TableMetadata, url: string): boolean {
  return wasWrittenFor(metadata, url) && !/\.r\d+\.\w+$/.test(url);
}

export function wasWrittenFor(metadata: TableMetadata, url: string): boolean {
  return fileNameOf(url).startsWith(prefixOf(metadata));
}

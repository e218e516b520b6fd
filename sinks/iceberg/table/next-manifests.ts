import { groupBy } from '../../../src/group-by.js';
import { type ContentFile, fileKey, type TrackedFile } from '../format/data-file.js';
import { newManifestUrl } from '../format/file-names.js';
import { DATA, DELETES, hasCounts, liveFileCount, type ManifestFile } from '../format/manifest-list.js';
import { type ManifestEntry, ManifestWriter } from '../format/manifest.js';
import { currentSnapshot, type TableMetadata } from '../format/metadata.js';
import type { TableFiles } from './table-files.js';

// Removing a file rewrites its manifest, so these bound the work of a commit however large the table grows.
const FULL_ENTRIES = 1000;
const FULL_BYTES = 1024 * 1024;
/** Small manifests of one kind are merged once there are this many. */
const MERGE_COUNT = 8;

interface ManifestChange {
  snapshotId: bigint;
  sequenceNumber: number;
  add: ContentFile[];
  /** By `fileKey`. */
  remove: Set<string>;
  /** Files that are removed from these partition specs get no `deleted` entry. */
  unrecordedSpecs: number[];
}

function isSmall(manifest: ManifestFile): boolean {
  const files = liveFileCount(manifest);
  // A manifest with few files counts as small whatever its bytes, since a very wide table has a large header.
  return files < MERGE_COUNT || (files < FULL_ENTRIES / 2 && manifest.manifest_length < FULL_BYTES / 2);
}

const kindOfFile = (file: ContentFile) => `${file.content === 'data' ? DATA : DELETES} ${file.specId}`;
const kindOfManifest = (manifest: ManifestFile) => `${manifest.content} ${manifest.partition_spec_id}`;

/**
 * The manifests of the next snapshot. For each content and spec, the new files and the manifests that must be
 * rewritten anyway go into one new manifest, which `store` is given to write.
 */
export async function nextManifests(
  files: TableFiles,
  metadata: TableMetadata,
  change: ManifestChange,
  store: (url: string, content: Buffer) => Promise<void>,
): Promise<ManifestFile[]> {
  const current = (await files.manifests(currentSnapshot(metadata))).filter(
    (each) => liveFileCount(each) > 0,
  );
  const rewritten = new Set<ManifestFile>();
  for (const manifest of current) {
    const listed = change.remove.size > 0 ? await files.filesOf(metadata, manifest) : [];
    if (!hasCounts(manifest) || listed.some((file) => change.remove.has(fileKey(file))))
      rewritten.add(manifest);
  }
  for (const small of groupBy(current.filter(isSmall), kindOfManifest).values()) {
    if (small.length >= MERGE_COUNT) for (const manifest of small) rewritten.add(manifest);
  }

  const created: ManifestFile[] = [];
  const open = new Map<string, ManifestWriter>();
  const close = async (kind: string, writer: ManifestWriter) => {
    open.delete(kind);
    const { content, manifest } = writer.finish();
    created.push(manifest);
    await store(manifest.manifest_path, content);
  };
  for await (const entry of nextEntries(files, metadata, change, rewritten)) {
    const kind = kindOfFile(entry.file);
    const writer = open.get(kind) ?? newWriter(metadata, change, entry.file);
    open.set(kind, writer);
    writer.add(entry);
    if (writer.entries >= FULL_ENTRIES || writer.bytes >= FULL_BYTES) await close(kind, writer);
  }
  for (const [kind, writer] of open) await close(kind, writer);
  const kept = current.filter((manifest) => !rewritten.has(manifest));
  return [...created, ...kept].sort((left, right) => left.content - right.content);
}

function newWriter(metadata: TableMetadata, change: ManifestChange, file: ContentFile): ManifestWriter {
  return new ManifestWriter(metadata, {
    manifest_path: newManifestUrl(metadata, 'manifest'),
    partition_spec_id: file.specId,
    content: file.content === 'data' ? DATA : DELETES,
    sequence_number: change.sequenceNumber,
    added_snapshot_id: change.snapshotId,
  });
}

async function* nextEntries(
  files: TableFiles,
  metadata: TableMetadata,
  { snapshotId, sequenceNumber, add, remove, unrecordedSpecs }: ManifestChange,
  rewritten: Set<ManifestFile>,
): AsyncGenerator<ManifestEntry> {
  for (const file of add) {
    const added: TrackedFile = { ...file, snapshotId, sequenceNumber, fileSequenceNumber: sequenceNumber };
    yield { status: 'added', file: added };
  }
  for (const manifest of rewritten) {
    for (const { status, file } of await files.entries(metadata, manifest)) {
      if (status === 'deleted') continue;
      if (!remove.has(fileKey(file))) yield { status: 'existing', file };
      else if (!unrecordedSpecs.includes(file.specId))
        yield { status: 'deleted', file: { ...file, snapshotId } };
    }
    files.forget(metadata, manifest);
  }
}

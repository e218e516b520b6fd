import type { ContainerWriter } from './avro/container.js';
import { hasAgreedOrder } from './bounds.js';
import { fromRecord, toRecord, type DataFileRecord, type PartitionColumn } from './data-file-record.js';
import type { TrackedFile } from './data-file.js';
import { stringifyJson } from '../../../src/lake/model/json.js';
import { DATA, type ManifestFile, type PartitionSummary } from './manifest-list.js';
import { manifestEntrySchema, readRecords, recordWriter, unreadable } from './manifest-schemas.js';
import { specById, type TableMetadata } from './metadata.js';
import { partitionTypes, schemaOfSpec } from './partition.js';
import { compareValues, encodeValue, type Value } from '../../../src/lake/model/value.js';

const STATUSES = ['existing', 'added', 'deleted'] as const;

export interface ManifestEntry {
  status: (typeof STATUSES)[number];
  file: TrackedFile;
}

interface EntryRecord {
  status: number;
  snapshot_id?: number | bigint;
  sequence_number?: number;
  file_sequence_number?: number;
  data_file: DataFileRecord;
}

function partitionColumns(metadata: TableMetadata, specId: number): PartitionColumn[] {
  const spec = specById(metadata, specId);
  const types = partitionTypes(metadata, spec);
  return spec.fields.map((field, at) => ({
    id: field['field-id'],
    name: field.name,
    required: false,
    type: types[at]!,
  }));
}

/** The entries of a manifest of any version, with ids and sequence numbers inherited from its list. */
export function* readManifest(
  content: Buffer,
  manifest: ManifestFile,
  metadata: TableMetadata,
): Generator<ManifestEntry> {
  const partition = partitionColumns(metadata, manifest.partition_spec_id);
  let nextRowId = manifest.first_row_id;
  let entries = 0;
  yield* readRecords(content, manifest.manifest_path, (record: EntryRecord): ManifestEntry => {
    entries++;
    const status = STATUSES[record.status];
    if (!status) throw new Error(`an entry has the unknown status ${record.status}`);
    const inherits = status === 'added' || manifest.sequence_number === 0;
    const file = Object.assign(fromRecord(record.data_file, manifest.partition_spec_id, partition), {
      snapshotId: BigInt(record.snapshot_id ?? manifest.added_snapshot_id),
      sequenceNumber: record.sequence_number ?? manifest.sequence_number,
      fileSequenceNumber: record.file_sequence_number ?? (inherits ? manifest.sequence_number : undefined),
    });
    if (nextRowId !== undefined && status !== 'deleted' && file.firstRowId === undefined) {
      file.firstRowId = nextRowId;
      nextRowId += file.records;
    }
    return { status, file };
  });
  // Avro cannot tell that a file was cut between two blocks. Some writers get a length or a count wrong, but not both.
  const listed =
    (manifest.added_files_count ?? 0) +
    (manifest.existing_files_count ?? 0) +
    (manifest.deleted_files_count ?? 0);
  if (content.length < manifest.manifest_length && entries < listed)
    throw unreadable(manifest.manifest_path, new Error('it ends early'));
}

export type NewManifest = Pick<
  ManifestFile,
  'manifest_path' | 'partition_spec_id' | 'content' | 'sequence_number' | 'added_snapshot_id'
>;

export class ManifestWriter {
  private readonly container: ContainerWriter;
  private readonly partition: PartitionColumn[];
  private readonly tuples: Value[][] = [];
  private readonly files = { existing: 0, added: 0, deleted: 0 };
  private readonly rows = { existing: 0, added: 0, deleted: 0 };
  private minSequenceNumber: number;

  constructor(
    metadata: TableMetadata,
    private readonly manifest: NewManifest,
  ) {
    const spec = specById(metadata, manifest.partition_spec_id);
    const schema = schemaOfSpec(metadata, spec);
    const version = metadata['format-version'];
    this.partition = partitionColumns(metadata, spec['spec-id']);
    this.minSequenceNumber = manifest.sequence_number;
    this.container = recordWriter(manifestEntrySchema(version, this.partition), 'manifest_entry', {
      schema: stringifyJson(schema),
      'schema-id': String(schema['schema-id']),
      'partition-spec': stringifyJson(spec.fields),
      'partition-spec-id': String(spec['spec-id']),
      'format-version': String(version),
      content: manifest.content === DATA ? 'data' : 'deletes',
    });
  }

  get entries(): number {
    return this.tuples.length;
  }

  get bytes(): number {
    return this.container.bytes;
  }

  add({ status, file }: ManifestEntry): void {
    this.container.add({
      status: STATUSES.indexOf(status),
      snapshot_id: file.snapshotId,
      sequence_number: status === 'added' ? undefined : file.sequenceNumber,
      file_sequence_number: status === 'added' ? undefined : file.fileSequenceNumber,
      data_file: toRecord(file, this.partition),
    } satisfies EntryRecord);
    this.tuples.push(file.partition);
    this.files[status]++;
    this.rows[status] += file.records;
    if (status !== 'deleted') this.minSequenceNumber = Math.min(this.minSequenceNumber, file.sequenceNumber);
  }

  finish(): { content: Buffer; manifest: ManifestFile } {
    const content = this.container.finish();
    const valuesAt = (at: number) => this.tuples.map((tuple) => tuple[at] ?? null);
    const summaries = this.partition.map(({ type }, at) => summarize(type, valuesAt(at)));
    const manifest = {
      ...this.manifest,
      manifest_length: content.length,
      min_sequence_number: this.minSequenceNumber,
      added_files_count: this.files.added,
      existing_files_count: this.files.existing,
      deleted_files_count: this.files.deleted,
      added_rows_count: this.rows.added,
      existing_rows_count: this.rows.existing,
      deleted_rows_count: this.rows.deleted,
      // A summary without bounds says that all values are NULL, so only leaving out all summaries says nothing.
      partitions: summaries.every((summary) => summary !== undefined) ? summaries : undefined,
    };
    return { content, manifest };
  }
}

/** Undefined where no bounds would be right for every engine. */
function summarize(type: string, values: Value[]): PartitionSummary | undefined {
  let lower: Value = null;
  let upper: Value = null;
  for (const value of values) {
    if (value === null) continue;
    if (!hasAgreedOrder(type, value)) return undefined;
    if (lower === null || compareValues(type, value, lower) < 0) lower = value;
    if (upper === null || compareValues(type, value, upper) > 0) upper = value;
  }
  return {
    contains_null: values.includes(null),
    contains_nan: false,
    lower_bound: lower === null ? undefined : encodeValue(type, lower),
    upper_bound: upper === null ? undefined : encodeValue(type, upper),
  };
}

import { isDeepStrictEqual } from 'node:util';
import type { Field } from '../../../src/lake/model/fields.js';
import type { DataFile, DeletedPositions, DeleteFile } from '../../../src/lake/model/files.js';
import type { PlannedLakeTable, StagedFiles, WritableTable } from '../../../src/lake/model/lake-table.js';
import type { TableLayout } from '../../../src/lake/model/table-layout.js';
import type { FileReading, FileWork } from '../../../src/lake/work/file-work.js';
import type { Positions } from '../../../src/lake/work/positions.js';
import type { TableUpdate } from '../format/changes.js';
import type { ContentFile } from '../format/data-file.js';
import { newFileUrl } from '../format/file-names.js';
import { layoutOf } from '../format/layout-terms.js';
import { currentSchema, defaultSpec, type PartitionSpec, type TableMetadata } from '../format/metadata.js';
import { ownFile, toContentFile, withStatistics } from './content-files.js';
import { readDeleteFile, usesDeletionVectors, writeDeleteFiles } from './delete-files.js';
import { ICEBERG_RULES } from './rules.js';

/** What loaded and planned tables have in common: all that follows from their metadata alone. */
export class WritableIcebergTable implements WritableTable {
  readonly rules = ICEBERG_RULES;

  constructor(readonly metadata: TableMetadata) {}

  get uuid(): string {
    return this.metadata['table-uuid'];
  }

  get fields(): Field[] {
    return currentSchema(this.metadata).fields;
  }

  get keyFieldIds(): number[] {
    return currentSchema(this.metadata)['identifier-field-ids'] ?? [];
  }

  get layout(): TableLayout {
    return layoutOf(this.metadata);
  }

  get compression(): string | undefined {
    return this.metadata.properties['write.parquet.compression-codec'];
  }

  get oneDeleteFileEach(): boolean {
    return usesDeletionVectors(this.metadata);
  }

  newDataFileUrl(labels?: string[]): string {
    return newFileUrl(this.metadata, 'parquet', labels);
  }

  readDeletes(work: FileReading, deletes: DeleteFile, data: DataFile): Promise<Positions> {
    return readDeleteFile(work, ownFile(deletes), data);
  }

  writeDeletes(work: FileWork, deleted: DeletedPositions[]): DeleteFile[] {
    return writeDeleteFiles(work, this.metadata, deleted);
  }
}

/** The spec may not be in the table yet, so its id alone would not identify it. */
interface StagedContentFiles extends StagedFiles {
  spec: PartitionSpec;
  files: ContentFile[];
}

export class PlannedIcebergTable extends WritableIcebergTable implements PlannedLakeTable {
  constructor(
    metadata: TableMetadata,
    /** What leads from the loaded table to `metadata`. */
    readonly updates: TableUpdate[],
  ) {
    super(metadata);
  }

  describeStaged(files: DataFile[]): StagedContentFiles {
    return { spec: defaultSpec(this.metadata), files: files.map(toContentFile) };
  }

  readStaged({ spec, files }: StagedContentFiles, fields: Field[]): DataFile[] | undefined {
    const isKnown = this.metadata['partition-specs'].some((each) => isDeepStrictEqual(each, spec));
    return isKnown ? files.map((file) => withStatistics(file, fields)) : undefined;
  }
}

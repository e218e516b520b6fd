import { allFields, kindOf } from '../../../src/lake/model/fields.js';
import type { LiveFile } from '../../../src/lake/model/files.js';
import { stringifyJson } from '../../../src/lake/model/json.js';
import type { LoadedTable } from '../catalogs/catalog.js';
import { wasWrittenFor } from '../format/file-names.js';
import { currentSchema, type TableMetadata } from '../format/metadata.js';
import { strandedSpecIds, withVoidsForDroppedColumns } from '../format/stranded-specs.js';
import { noteIfBackdated } from './content-files.js';
import type { ScanTask } from './live-files.js';
import { TableFiles } from './table-files.js';

/** The stranded specs that a new snapshot alone does not mend. */
export function specsToEmpty({ metadata, writesMetadata }: LoadedTable): number[] {
  return strandedSpecIds(writesMetadata ? withVoidsForDroppedColumns(metadata) : metadata);
}

/** The files that compaction may rewrite. Those of a spec that must be emptied count as outdated. */
export async function rewritableFiles(table: LoadedTable): Promise<LiveFile[]> {
  const { metadata, store } = table;
  if (metadata['format-version'] < 2 || hasEvolvedStruct(metadata)) return [];
  const hasImports = 'schema.name-mapping.default' in metadata.properties;
  const isRewritable = ({ file, deletes }: ScanTask) =>
    file.format === 'PARQUET' &&
    (!hasImports || wasWrittenFor(metadata, file.path)) &&
    deletes.every(
      (each) => each.content === 'position-deletes' && ['PARQUET', 'PUFFIN'].includes(each.format),
    );
  const stranded = specsToEmpty(table);
  return (await new TableFiles(store).live(metadata)).filter(isRewritable).map(({ file, deletes }) => ({
    file: noteIfBackdated(stranded.includes(file.specId) ? { ...file, outdated: true } : file),
    deletes,
  }));
}

/** Only top-level columns are read by field id, so a field renamed inside a struct would come out NULL. */
function hasEvolvedStruct(metadata: TableMetadata): boolean {
  const structs = allFields(currentSchema(metadata)).filter((field) => kindOf(field.type) === 'struct');
  if (structs.length === 0) return false;
  const spellings = new Map(structs.map(({ id, type }) => [id, stringifyJson(type)]));
  return metadata.schemas
    .flatMap(allFields)
    .some(({ id, type }) => spellings.has(id) && spellings.get(id) !== stringifyJson(type));
}

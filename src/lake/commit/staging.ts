import type { SourceTable, Spool, StagedPiece, TableBatch } from '../../batch/batch.js';
import type { Shape } from '../../batch/shape.js';
import { demandOf } from '../../batch/spool-reader.js';
import { hasKind } from '../../errors.js';
import { inParallel } from '../../parallel.js';
import { copyContent, encodingOf } from '../encode/content.js';
import { RowWriter } from '../merge/row-writer.js';
import { isRescuedField } from '../model/column-map.js';
import { allFields, spellType } from '../model/fields.js';
import type { DataFile } from '../model/files.js';
import type { LakeTable, PlannedLakeTable } from '../model/lake-table.js';
import { needsCopy } from '../model/needs-copy.js';
import { draftForCopy } from '../schema/evolution-steps.js';
import { type SchemaDraft, withRescuedField } from '../schema/schema-draft.js';
import { cacheName } from '../work/file-cache.js';
import { runFileWork } from '../work/file-work.js';
import { decodePiece, encodePiece, type Piece } from './staged-piece.js';
import type { TableHandle } from './table-handle.js';

const PARALLEL_CHECKS = 16;

/** Writes part of a copy. The table is created if need be, but is otherwise left as it is until the commit. */
export async function stagePiece(
  handle: TableHandle,
  table: SourceTable,
  source: Shape,
  spool: Spool,
  position: string,
): Promise<StagedPiece> {
  const { engine, signal, maxRecordsPerFile } = handle.context;
  const content = await copyContent(handle.context, table, source, spool, position);
  const base = await handle.ensure(table, content);
  const draft = draftForCopy(base, table, content.shape);
  const target = { base, shape: content.shape, settings: table.settings, maxRecordsPerFile };
  const options = { ...demandOf([spool]), signal, background: true };
  const { result: writer } = await runFileWork(
    { engine, store: base.store, cache: handle.cache },
    options,
    async (work) => {
      const writer = new RowWriter(work, target, draft);
      if (spool.lines > 0) await writer.writeLines(content.rows);
      return writer;
    },
  );
  return encodePiece({
    tableUuid: base.uuid,
    columnsDigest: digestOfColumns(draft),
    rescuedFieldId: writer.plan.rescued?.id,
    ...writer.plan.table.describeStaged(writer.files),
    rescuedValues: writer.rescuedValues,
    bytes: spool.bytes,
    longestLine: spool.longestLine,
  });
}

export interface StagedCopy {
  draft: SchemaDraft;
  pieces: Piece[];
}

/** Throws `needs-copy` unless every piece is still there, and still fits the table. */
export async function openCopy(
  base: LakeTable,
  { table, copy }: TableBatch,
): Promise<StagedCopy | undefined> {
  if (!copy) return undefined;
  const pieces = [...new Set(copy.pieces)].map(decodePiece);
  let draft = draftForCopy(base, table, encodingOf(table).shape(copy.shape));
  if (pieces.some((piece) => piece.rescuedFieldId !== undefined)) draft = withRescuedField(draft);
  const [columnsDigest, rescuedId] = [digestOfColumns(draft), draft.fields.find(isRescuedField)?.id];
  for (const piece of pieces) {
    if (piece.tableUuid !== base.uuid)
      throw needsCopy(`The ${base.rules.name} table was replaced during the copy`);
    if (piece.columnsDigest !== columnsDigest || (piece.rescuedFieldId ?? rescuedId) !== rescuedId) {
      throw needsCopy(`The ${base.rules.name} table's columns changed during the copy`);
    }
  }
  const files = pieces.flatMap((piece) => piece.files);
  await inParallel(files, PARALLEL_CHECKS, (file) =>
    base.store.read(file.path, { offset: file.bytes - 4, length: 4 }).catch((error: unknown) => {
      throw hasKind(error, 'not-found') ? needsCopy(`The staged file ${file.path} is gone`) : error;
    }),
  );
  return { draft, pieces };
}

/** Throws `needs-copy` if a piece was partitioned in a way that the planned table does not know. */
export function filesOfCopy({ pieces, draft }: StagedCopy, planned: PlannedLakeTable): DataFile[] {
  return pieces.flatMap((piece) => {
    const files = planned.readStaged(piece, draft.fields);
    if (!files) throw needsCopy('The partitioning changed during the copy');
    return files;
  });
}

export function stagedUrls(pieces: Piece[]): string[] {
  return pieces.flatMap((piece) => piece.files.map((file) => file.path));
}

export async function discardPieces(handle: TableHandle, staged: StagedPiece[]): Promise<void> {
  const base = await handle.load();
  if (!base) return;
  // A source that was killed just after a commit cannot know that its pieces went in.
  const listed = new Set((await base.liveFiles()).map(({ file }) => file.path));
  const pieces = staged.map(decodePiece).filter((piece) => piece.tableUuid === base.uuid);
  const urls = stagedUrls(pieces);
  if (urls.some((url) => listed.has(url) || handle.inDoubt.has(url))) return;
  await base.store.delete(urls);
}

function digestOfColumns({ fields, map }: SchemaDraft): string {
  const columns = new Map(map.map(({ fieldId, columnId }) => [fieldId, columnId]));
  const outline = fields
    .filter((field) => !isRescuedField(field))
    .map(({ id, type }) => [
      columns.get(id),
      id,
      spellType(type),
      allFields(type).map((nested) => nested.id),
    ]);
  return cacheName(JSON.stringify(outline));
}

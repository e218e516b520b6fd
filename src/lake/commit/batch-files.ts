import type { TableBatch } from '../../batch/batch.js';
import { demandOf } from '../../batch/spool-reader.js';
import { batchContent, type BatchContent } from '../encode/content.js';
import type { TableIndexes } from '../merge/index-folder.js';
import { applyChanges } from '../merge/mirror.js';
import { missingRows } from '../merge/missing-rows.js';
import { undeliveredMessages } from '../merge/redelivery.js';
import { identityOf, scanWithDigests } from '../merge/row-digest.js';
import { RowWriter } from '../merge/row-writer.js';
import { typedRows } from '../merge/typed-rows.js';
import { type DataFile, type FileChanges, type FileWithDeletes, noFileChanges } from '../model/files.js';
import type { LakeTable } from '../model/lake-table.js';
import { isAdopted, longestRowOf } from '../model/properties.js';
import { writeDeletions } from '../parquet/deletes.js';
import { draftForChanges } from '../schema/evolution-steps.js';
import type { TablePlan } from '../schema/table-plan.js';
import { type FileWork, fromStore, runFileWork } from '../work/file-work.js';
import { filesOfCopy, openCopy, type StagedCopy, stagedUrls } from './staging.js';
import type { TableHandle } from './table-handle.js';

interface FileEffects {
  changes: FileChanges;
  replaceAll: boolean;
  /** The stored files whose rows are deleted by position, as they were when the positions were found. */
  touched: FileWithDeletes[];
  rescuedValues: number;
}

/** A batch as files in the store, which only await their commit. */
export interface BatchFiles extends FileEffects {
  base: LakeTable;
  plan: TablePlan;
  /** Uploaded for this batch, and of no use unless it is committed. */
  written: string[];
  /** Staged for its copy. */
  staged: string[];
  longestRow: number;
}

interface BatchJob {
  work: FileWork;
  writer: RowWriter;
  batch: TableBatch;
  content: BatchContent;
  copy: StagedCopy | undefined;
  /** The files of the copy. */
  copied: DataFile[];
  base: LakeTable;
  indexes: TableIndexes;
}

export async function writeBatchFiles(
  handle: TableHandle,
  base: LakeTable,
  batch: TableBatch,
): Promise<BatchFiles> {
  const { engine, signal, maxRecordsPerFile } = handle.context;
  const { store } = base;
  const { settings } = batch.table;
  const copy = await openCopy(base, batch);
  const demand = demandOf(batch.spools);
  const longestRow = (copy?.pieces ?? []).reduce(
    (most, piece) => Math.max(most, piece.longestLine),
    Math.max(demand.longestLine, longestRowOf(base)),
  );
  // A copy's rows and unchanged TOASTed values are read from data files, so rows may be far longer than the spools'
  // lines.
  const readsRows = copy ?? batch.spools.some((spool) => spool.unchanged.length > 0);
  const options = { ...demand, ...(readsRows && { longestLine: longestRow }), signal };
  const { result, written } = await runFileWork(
    { engine, store, cache: handle.cache },
    options,
    async (work) => {
      const { reject } = batch;
      const content = await batchContent(
        handle.context,
        work.duck,
        // Storing dead letters needs a Postgres session. Work that holds one may be waiting for our permit, so we lend
        // it meanwhile.
        { ...batch, reject: reject && ((rejections) => fromStore(work, reject(rejections))) },
        isAdopted(base) ? base.fields : undefined,
      );
      const draft = await draftForChanges(work.duck, base, batch, content, copy?.draft);
      const writer = new RowWriter(work, { base, shape: content.shape, settings, maxRecordsPerFile }, draft);
      const copied = copy ? filesOfCopy(copy, writer.plan.table) : [];
      const effects = await (settings.mode === 'mirror' ? mirror : append)({
        work,
        writer,
        batch,
        content,
        copy,
        copied,
        base,
        indexes: handle.indexes,
      });
      return { ...effects, plan: writer.plan };
    },
  );
  return { ...result, base, written, longestRow, staged: copy ? stagedUrls(copy.pieces) : [] };
}

const rescuedIn = (copy: StagedCopy | undefined) =>
  copy?.pieces.reduce((sum, piece) => sum + piece.rescuedValues, 0) ?? 0;

async function mirror(job: BatchJob): Promise<FileEffects> {
  const { work, writer, batch, content, copy, base, indexes } = job;
  const replaceAll = copy !== undefined || batch.truncate === true || content.truncate === true;
  const copied = batch.truncate ? [] : job.copied;
  const files = async (options?: { statisticsOf: number }) =>
    replaceAll ? copied.map((file) => ({ file, deletes: [] })) : fromStore(work, base.liveFiles(options));
  const stored = { files, indexes, mayHoldInserts: copied.length > 0 };

  writer.include(copied);
  const deletions = content.rows.length > 0 ? await applyChanges(work, writer, content.rows, stored) : [];
  const deletes = await writeDeletions(work, writer.plan.table, deletions);
  const emptied = new Set(deletes.removedData);
  const addedData = writer.files.filter((file) => !emptied.has(file));
  return {
    // Where all files are replaced, an emptied file is one of the copy's, which the table never had.
    changes: { ...deletes, addedData, removedData: replaceAll ? [] : deletes.removedData },
    replaceAll,
    touched: replaceAll ? [] : deletions.map(({ live }) => live),
    rescuedValues: writer.rescuedValues + rescuedIn(copy),
  };
}

async function append({ work, writer, batch, content, copy, copied, base }: BatchJob): Promise<FileEffects> {
  const deduplicates = batch.redelivery || (copy && batch.table.settings.mode === 'append');
  const listed = deduplicates ? await fromStore(work, base.liveFiles()) : [];
  const stored = listed.map(({ file }) => file);
  const identify = () => {
    const { plan } = writer;
    const key = plan.bindings.filter(({ column }) => content.identity.includes(column.id));
    // A column that was added after the stored rows were written cannot be used to recognise them.
    const comparable = plan.bindings.filter(
      ({ column, field }) => field.id <= base.lastFieldId && column.initialDefault === undefined,
    );
    const unique = key.length > 0 && key.every((binding) => comparable.includes(binding));
    return { ...identityOf(plan, unique ? key : comparable), unique };
  };

  let rescuedValues = 0;
  if (copy && copied.length > 0 && stored.length > 0) {
    const { plan } = writer;
    const sql = await scanWithDigests(work, copied, plan, identify(), plan.bindings);
    const rows = { sql, exact: plan.bindings.filter(({ rescuable }) => rescuable) };
    const sizes = copy.pieces.map(({ files, bytes }) => ({
      bytes,
      lines: files.reduce((sum, file) => sum + file.records, 0),
    }));
    await writer.write(await missingRows(work, plan, rows, stored, identify()), sizes);
  } else if (copy) {
    writer.include(copied);
    rescuedValues = rescuedIn(copy);
  }

  if (content.rows.length > 0 && batch.redelivery) {
    const rows = typedRows(content.rows, writer.plan.bindings);
    const identity = identify();
    const dedupKey = identity.bindings.find(({ column }) => column.id === content.dedupKey);
    const sql = `(SELECT *, ${identity.digest} AS digest FROM ${rows.sql})`;
    const fresh =
      dedupKey && stored.length > 0
        ? await undeliveredMessages(work, writer.plan, rows, stored, dedupKey, identity.bindings)
        : await missingRows(work, writer.plan, { ...rows, sql }, stored, identity);
    await writer.write(fresh, content.rows);
  } else if (content.rows.length > 0) {
    await writer.writeLines(content.rows);
  }
  rescuedValues += writer.rescuedValues;
  const changes = { ...noFileChanges(), addedData: writer.files };
  return { changes, replaceAll: false, touched: [], rescuedValues };
}

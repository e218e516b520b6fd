import { randomUUID } from 'node:crypto';
import { createEngine } from '../../src/batch/duckdb-engine.js';
import type { TableSettings } from '../../src/batch/table-settings.js';
import type { Field } from '../../src/lake/model/fields.js';
import { type DataFile, type FileChanges, type LiveFile, noFileChanges } from '../../src/lake/model/files.js';
import type {
  DeliveryCommit,
  LakeTable,
  PreparedCommit,
  ReadableTable,
  WantedTable,
  WritableTable,
} from '../../src/lake/model/lake-table.js';
import type { TableFormat } from '../../src/lake/model/table-format.js';
import { writeDataFiles } from '../../src/lake/parquet/data-files.js';
import { writeDeletions } from '../../src/lake/parquet/deletes.js';
import { scanTable } from '../../src/lake/read/snapshot-scan.js';
import { duckType } from '../../src/lake/values/duckdb-types.js';
import { FileCache } from '../../src/lake/work/file-cache.js';
import { fieldColumn, type FileWork, runFileWork } from '../../src/lake/work/file-work.js';
import { defer, tempDir } from '../support/cleanup.js';

export const OWNER = {
  'tideberg.owner': 'here/test',
  'tideberg.source': 'public.t',
  'tideberg.mode': 'mirror',
  'tideberg.created': '{}',
};

export const field = (id: number, name: string, type: Field['type']): Field => ({
  id,
  name,
  type,
  required: false,
});

const ID = { ...field(1, 'id', 'int'), required: true };
const NAME = field(2, 'name', 'string');

/** Rows `1, 'n1'` and so on, as SQL for `write`. */
export const numbered = (...ids: number[]) => ids.map((id) => `${id}, 'n${id}'`);

/** Writes and reads tables as the data path does, through a `TableFormat` alone. */
export class FormatDriver {
  readonly engine = createEngine({ dataDir: tempDir(), threads: 1 });
  readonly settings: TableSettings;
  private readonly cache = new FileCache(tempDir());
  private positions = 0;

  constructor(
    readonly format: TableFormat,
    settings: Partial<TableSettings>,
  ) {
    this.settings = { mode: 'mirror', wire_format: 'native', ...settings };
    defer(() => this.engine.close());
  }

  wantedTable(fields: Field[], more: Partial<WantedTable> = {}): WantedTable {
    return { fields, key: fields.filter(({ required }) => required), settings: this.settings, ...more };
  }

  /** By default with the columns `id` and `name`. */
  create(more: Partial<WantedTable> = {}): Promise<LakeTable> {
    const id = this.format.identify('public', `t_${randomUUID().slice(0, 8)}`);
    return this.format.create(id, this.wantedTable(more.fields ?? [ID, NAME], more), OWNER);
  }

  /** A new table with a file of these ids. */
  async filled(...ids: number[]): Promise<LakeTable> {
    return this.append(await this.create({ sortBy: ['id'] }), ...ids);
  }

  async append(table: LakeTable, ...ids: number[]): Promise<LakeTable> {
    return this.deliver(table, { addedData: await this.write(table, numbered(...ids)) });
  }

  async work<T>({ store }: LakeTable, task: (work: FileWork) => Promise<T>): Promise<T> {
    return (await runFileWork({ engine: this.engine, store, cache: this.cache }, {}, task)).result;
  }

  /** Stores data files without committing them. Each row is SQL for the values of the target's fields. */
  write(table: LakeTable, rows: string[], target: WritableTable = table): Promise<DataFile[]> {
    const names = target.fields.map(({ id }) => fieldColumn(id));
    const typed = target.fields.map(
      ({ type }, index) => `${names[index]}::${duckType(type)} AS ${names[index]}`,
    );
    const query = `SELECT ${typed.join(', ')} FROM (VALUES ${rows.map((row) => `(${row})`).join(', ')}) AS given(${names.join(', ')})`;
    return this.work(table, (work) =>
      writeDataFiles(work, { table: target, query, rows: rows.length, bytes: 100 * rows.length }),
    );
  }

  /** Stores the deletes without committing them. */
  deleteFrom(table: LakeTable, live: LiveFile, ...positions: number[]): Promise<FileChanges> {
    return this.work(table, (work) =>
      writeDeletions(work, table, [{ live, positions: Uint32Array.from(positions) }]),
    );
  }

  /** Each has a new commit id and a new position, unless it is given them. */
  prepare(
    table: LakeTable,
    files: Partial<FileChanges>,
    more: Partial<DeliveryCommit> = {},
  ): Promise<PreparedCommit> {
    return table.prepareDelivery({
      commitId: randomUUID(),
      checkpoint: { position: `0/${++this.positions}` },
      planned: table.plan(this.wantedTable(table.fields)),
      files: { ...noFileChanges(), ...files },
      replaceAll: false,
      properties: OWNER,
      ...more,
    });
  }

  async deliver(
    table: LakeTable,
    files: Partial<FileChanges>,
    more: Partial<DeliveryCommit> = {},
  ): Promise<LakeTable> {
    return this.format.commit(await this.prepare(table, files, more));
  }

  /** Sorted, with every value as DuckDB's text. */
  rows(table: LakeTable, shown: ReadableTable = table): Promise<unknown[][]> {
    return this.work(table, async (work) => {
      const rows = await scanTable(work, shown);
      return (
        await work.duck.runAndReadAll(`SELECT COLUMNS(*)::VARCHAR FROM ${rows} ORDER BY ALL`)
      ).getRows();
    });
  }

  async ids(table: LakeTable, shown: ReadableTable = table): Promise<number[]> {
    return (await this.rows(table, shown)).map(([id]) => Number(id));
  }
}

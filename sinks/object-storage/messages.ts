import type { DuckDBConnection } from '@duckdb/node-api';
import { OUTBOX_SHAPE, type Spool } from '../../src/batch/batch.js';
import { literal } from '../../src/batch/duckdb-sql.js';
import { readSpool, textColumn } from '../../src/batch/spool-reader.js';
import { folderSql, type IdRange } from './file-names.js';
import { type FileFormat, readFileSql } from './formats.js';

const CASTS: Record<string, string> = { int8: 'BIGINT', timestamptz: 'TIMESTAMPTZ' };

export interface FolderRange extends IdRange {
  folder: string;
}

interface PlannedFile extends FolderRange {
  digest: string;
}

/** One batch's messages in DuckDB, on their way into files. */
export class Messages {
  private constructor(private readonly duck: DuckDBConnection) {}

  static async load(duck: DuckDBConnection, spools: Spool[], prefix: string): Promise<Messages> {
    const columns = OUTBOX_SHAPE.columns.map(
      ({ id, name, type }) => `${textColumn(id)}::${CASTS[type.name] ?? 'VARCHAR'} AS ${name}`,
    );
    const parts = await Promise.all(
      spools.map(async (spool) => `SELECT ${columns.join(', ')} FROM ${await readSpool(spool)}`),
    );
    await duck.run(`CREATE TEMP TABLE messages AS
      SELECT *, ${folderSql(prefix)} AS folder FROM (${parts.join(' UNION ALL ')})`);
    return new Messages(duck);
  }

  folders(): Promise<FolderRange[]> {
    return this.rows(`SELECT folder, min(outbox_id) AS "firstId", max(outbox_id) AS "lastId"
      FROM messages GROUP BY folder`);
  }

  /** The id alone would not do: a restored database gives old ids to new messages. */
  async leaveOutThoseIn(path: string, longestLine: number): Promise<void> {
    await this.duck.run(`DELETE FROM messages USING ${readFileSql(path, longestLine)} AS stored
      WHERE stored.outbox_id = messages.outbox_id AND stored.created_at = messages.created_at`);
  }

  /** The same messages always give the same files. */
  plan(maxRecords = Number.MAX_SAFE_INTEGER): Promise<PlannedFile[]> {
    return this.rows(`SELECT folder, min(outbox_id) AS "firstId", max(outbox_id) AS "lastId",
        md5(bit_xor(md5_number(outbox_id || ' ' || created_at))::VARCHAR) AS digest
      FROM (SELECT folder, outbox_id, created_at,
                   (row_number() OVER (PARTITION BY folder ORDER BY outbox_id) - 1) // ${maxRecords} AS part
            FROM messages)
      GROUP BY folder, part ORDER BY "firstId"`);
  }

  async write(file: PlannedFile, format: FileFormat, path: string): Promise<void> {
    await this.duck.run(`COPY (
      SELECT ${format.columns} FROM messages
      WHERE outbox_id BETWEEN ${file.firstId} AND ${file.lastId} AND folder = ${literal(file.folder)}
      ORDER BY outbox_id) TO ${literal(path)} (${format.options})`);
  }

  private async rows<Row>(query: string): Promise<Row[]> {
    return (await this.duck.runAndReadAll(query)).getRowObjects() as Row[];
  }
}

import { tempDir } from '../support/cleanup.js';
import { runCli, runCliOk, startCli } from '../support/cli.js';
import { createDatabase, type DatabaseOptions, type TestDatabase } from '../support/postgres.js';
import { dataFiles, rewriteFiles } from './tamper.js';

/** A database and its lake, driven through the command line. */
export class LakeFixture {
  readonly warehouse = tempDir();

  private constructor(readonly db: TestDatabase) {}

  static async create(setUp = '', options?: DatabaseOptions): Promise<LakeFixture> {
    const db = await createDatabase(options);
    await db.query(setUp);
    return new LakeFixture(db);
  }

  /** Saves the pipeline `mirror` for all tables, and runs it once. */
  async mirror(config: object = {}): Promise<void> {
    const settings = JSON.stringify({ flush_interval_ms: 100, ...config });
    await runCliOk(['mirror', '--once', '--warehouse', this.warehouse, '--config', settings], this);
  }

  async deliver(): Promise<void> {
    await runCliOk(['run', '--once'], this);
  }

  async startRelay() {
    const relay = startCli(['run'], this);
    await relay.waitFor(() =>
      this.db.value("SELECT bool_and(state = 'running') FROM tide.relay_pipeline_status"),
    );
    return relay;
  }

  async query(sql: string, ...flags: string[]) {
    return JSON.parse((await runCliOk(['query', sql, '--output', 'json', ...flags], this)).stdout);
  }

  async verify(...args: string[]) {
    const { code, stdout } = await runCli(['verify', '--output', 'json', ...args], this);
    const report = JSON.parse(stdout);
    const byName = Object.fromEntries(
      report.tables?.map((entry: { table: string }) => [entry.table, entry]) ?? [],
    );
    return { code, ...report, byName };
  }

  /** Rewrites in place a table's data files, which `query` reads as `stored`. No snapshot tells of it. */
  tamper(table: string, query: string): Promise<void> {
    return rewriteFiles(dataFiles(this.warehouse, table), query);
  }
}

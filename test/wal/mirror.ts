import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { defer, tempDir } from '../support/cleanup.js';
import { runCli, startCli } from '../support/cli.js';
import { expectMirrored, lakeMetadata, lakeRows } from '../support/lake.js';
import { saveTables } from '../support/pipelines.js';
import { createDatabase, type DatabaseOptions, type TestDatabase } from '../support/postgres.js';
import type { TestProcess } from '../support/process.js';

/** A database with one table pipeline, called `p`, and the relay that runs it. */
export class Mirror {
  relay!: TestProcess;
  warehouse!: string;
  /** For the relays that `start` starts. */
  env: Record<string, string> = {};
  private readonly faultFile = join(tempDir(), 'fault');

  private constructor(readonly db: TestDatabase) {}

  static async create(schema: string, config = {}, options: DatabaseOptions & { tables?: string[] } = {}) {
    const mirror = new Mirror(await createDatabase(options));
    await mirror.db.query(schema);
    mirror.warehouse = await saveTables(mirror.db, 'p', options.tables ?? ['public.*'], config);
    return mirror;
  }

  /** Creates the pipeline, starts the relay and waits for the first copy. */
  static async running(...args: Parameters<typeof Mirror.create>) {
    const mirror = await Mirror.create(...args);
    mirror.start();
    await mirror.caughtUp();
    return mirror;
  }

  start(...flags: string[]) {
    const nodeArgs = ['--import', new URL('../support/sink-faults.mjs', import.meta.url).href];
    return (this.relay = startCli(['run', ...flags], {
      db: this.db,
      nodeArgs,
      env: { SINK_FAULT_FILE: this.faultFile, ...this.env },
    }));
  }

  /** Scripts a fault of the sink, in the words of sink-faults.mjs. With none, lifts the last. */
  fault(script?: string) {
    if (script) writeFileSync(this.faultFile, script);
    else rmSync(this.faultFile);
  }

  async once(code = 0) {
    const exit = await runCli(['run', '--once'], { db: this.db });
    expect(exit.code, exit.output).toBe(code);
    return exit;
  }

  /** Each statement is a transaction of its own. */
  async run(...statements: string[]) {
    for (const statement of statements) await this.db.query(statement);
  }

  /** Waits until the offset has passed all that is committed now, and no table is on its way. */
  async caughtUp() {
    const lsn = await this.db.value('SELECT pg_current_wal_insert_lsn()::text');
    await this.relay.waitFor(() =>
      this.db.value(
        `SELECT position::pg_lsn >= $1
                AND NOT EXISTS (SELECT FROM tide.relay_table_state WHERE state IN ('waiting', 'copying'))
         FROM tide.tide_consumer_offsets WHERE group_name = 'p'`,
        [lsn],
      ),
    );
  }

  async expectEqual(...tables: string[]) {
    if (this.relay?.running) await this.caughtUp();
    for (const table of tables) await expectMirrored(this.db, `public.${table}`);
  }

  rows(table: string) {
    return lakeRows(this.db, `public.${table}`);
  }

  metadata(table: string) {
    return lakeMetadata(this.db, `public.${table}`);
  }

  async status(table: string) {
    const id = table.includes('.') ? table : `public.${table}`;
    return (await this.db.rows('SELECT * FROM tide.relay_table_state WHERE table_name = $1', [id]))[0]!;
  }

  statusBecomes(table: string, state: string) {
    return this.relay.waitFor(async () => {
      const status = await this.status(table);
      return status?.state === state && status;
    });
  }

  /** Runs statements over and over, each time with `$n` one higher, until the returned function is called. */
  keepWriting(...statements: string[]) {
    let stopped = false;
    const writing = (async () => {
      for (let n = 1; !stopped; n++) {
        await this.run(...statements.map((statement) => statement.replaceAll('$n', String(n))));
        await sleep(5);
      }
    })();
    const stop = () => ((stopped = true), writing);
    defer(stop);
    return stop;
  }

  async slot() {
    return (await this.db.rows('SELECT * FROM pg_replication_slots WHERE database = current_database()'))[0]!;
  }

  /** The tables that a relay said it was copying again. */
  recopied(relay: { output: string } = this.relay) {
    const lines = relay.output.split('\n').filter((line) => line.includes('Copying the table again'));
    return [...new Set(lines.map((line) => JSON.parse(line).table.replace('public.', '')))].sort();
  }
}

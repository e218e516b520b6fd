import { expect } from 'vitest';
import {
  duckdb,
  type OutsideReader,
  postgresCatalog,
  pyiceberg,
  READERS,
  type TableRef,
} from '../../support/outside/readers.js';
import { waitFor } from '../../support/wait-for.js';
import { expectChangelog } from './changelog.js';
import { PATIENCE } from './patience.js';
import { BALANCES, type ChangelogName, MESSAGES } from './schema.js';
import { Setbacks } from './setbacks.js';
import { MAINTENANCE, type PipelineName, PIPELINES, type Site } from './site.js';
import { PARTS } from './workload.js';

interface Tally {
  /** How many rows each transfer has. */
  parts: Record<string, number>;
  snapshots: [id: string, operation: string, records: number][];
}

const TALLY_SCRIPT = `
import collections
values = table.scan(selected_fields=("transfer",)).to_arrow().column(0).to_pylist()
result = {
  "parts": collections.Counter(values),
  "snapshots": [[str(s.snapshot_id), s.summary.operation.value, int(s.summary["total-records"])] for s in table.snapshots()],
}`;

const sumScript = (column: string) => `
import pyarrow.compute
result = pyarrow.compute.sum(table.scan(selected_fields=("${column}",)).to_arrow().column(0)).as_py() or 0`;

/** The tables whose rows belong to transfers. */
const TRANSFER_TABLES = ['legs', 'holds', 'transfers'];

/** For each table with a uuid, where its values are found, and an integer column to filter by. */
const FILTERED: Record<string, { from: string; column: string }> = {
  pgbench_history: { from: 'pgbench_history', column: 'id' },
  quotes: { from: 'quotes', column: 'id' },
  legs: { from: 'legs', column: 'transfer' },
  holds: { from: 'expected.holds', column: 'transfer' },
  transfers: { from: 'legs', column: 'transfer' },
};

/** Reads the lake with engines that share no code with Tideberg, and throws if anything is lost, doubled or torn. */
export class Judge {
  states = 0;
  /** The operation of each snapshot that was seen to hold whole transfers. */
  readonly snapshots = new Map<string, string>();

  readonly setbacks: Setbacks;

  constructor(private readonly site: Site) {
    this.setbacks = new Setbacks(site.replicas);
  }

  /** Judges what a pipeline shows at this moment, amid the faults. */
  async sample(pipeline: PipelineName): Promise<void> {
    const began = Date.now();
    const query = 'SELECT table_name, metadata_location FROM tide.iceberg_tables WHERE table_namespace = $1';
    const { db, namespaceOf, services } = this.site;
    const pointers = await db.rows(query, [namespaceOf(pipeline)]).catch(() => undefined);
    if (!pointers) return;
    const refOf = (name: string): TableRef => {
      const pointer = pointers.find((row) => row.table_name === name);
      if (!pointer) return this.tableOf(pipeline, name);
      return { metadataLocation: pointer.metadata_location, properties: services.moto.properties };
    };
    try {
      if (pipeline === 'bank') await expectBalanced(refOf);
      else
        for (const name of transferTablesOf(pipeline)) await this.wholeTransfers(pipeline, name, refOf(name));
      this.states++;
    } catch (error) {
      const outlivedItsFiles = Date.now() - began > 1000 * MAINTENANCE.query_grace_seconds;
      if (!outlivedItsFiles || (error as Error).name === 'AssertionError') throw error;
    }
  }

  /** Waits until the pipelines have delivered all that is committed by now. */
  async caughtUp(pipelines = this.site.pipelines): Promise<void> {
    const { db, replicas } = this.site;
    const patience = { ...PATIENCE, explain: () => replicas.log().slice(-6000) };
    const end = await waitFor(() => db.value('SELECT pg_current_wal_insert_lsn()'), patience);
    for (const name of pipelines)
      await waitFor(() => db.value("SELECT tide.relay_wait($1, '20s', $2)", [name, end]), patience);
  }

  /** For when the load has ended and the relays have caught up. */
  async expectComplete(): Promise<void> {
    const { db, pipelines, replicas } = this.site;
    expect(await db.rows('SELECT DISTINCT * FROM trespasses'), 'writes by a deposed owner').toEqual([]);
    expect(await db.value('SELECT true FROM legs LIMIT 1'), 'the load has run').toBe(true);
    for (const pipeline of pipelines) {
      for (const name of transferTablesOf(pipeline))
        await this.wholeTransfers(pipeline, name, this.tableOf(pipeline, name));
      for (const name of Object.keys(PIPELINES[pipeline].tables)) {
        for (const reader of [pyiceberg, duckdb]) await this.expectTable(reader, pipeline, name);
        for (const filter of await this.filtersFor(name))
          for (const reader of READERS) await this.expectTable(reader, pipeline, name, filter);
      }
    }
    this.setbacks.expectAllExplained();
    expect(replicas.crashes(), 'relays that ended by themselves').toEqual([]);
  }

  /** The rows that pass the filter, which the reader pushes down, are just those that the table's mode calls for. */
  async expectTable(
    reader: OutsideReader,
    pipeline: PipelineName,
    name: string,
    filter?: string,
  ): Promise<void> {
    const { db } = this.site;
    const { catalog, tables } = PIPELINES[pipeline];
    const [lake, mode] = [this.tableOf(pipeline, name), tables[name]!];
    if (mode === 'changelog') return expectChangelog(reader, lake, db, name as ChangelogName, filter);
    const present = mode === 'outbox' ? MESSAGES : `TABLE ${name}`;
    // The built-in catalog goes back with the database, so only an outside one keeps what a failover lost.
    const keepsStranded = mode !== 'mirror' && catalog === 'rest';
    const stranded = keepsStranded ? `UNION ALL TABLE stranded.${mode === 'outbox' ? 'messages' : name}` : '';
    const source = `SELECT * FROM (${present} ${stranded}) ${pipeline}_${name} WHERE ${filter ?? 'true'}`;
    await reader.expectEqual(lake, db, source, { filter, ignore: ['dedup_key', 'op', 'headers'] });
  }

  tableOf(pipeline: PipelineName, name: string): TableRef {
    const { db, services, namespaceOf } = this.site;
    const { rest, moto } = services;
    const catalog =
      PIPELINES[pipeline].catalog === 'rest'
        ? ({ type: 'rest', ...rest } as const)
        : postgresCatalog(db, moto.properties);
    return { catalog, name: [namespaceOf(pipeline), name] };
  }

  /** Each finds some rows, and lets a reader skip files by their bounds. */
  private async filtersFor(name: string): Promise<string[]> {
    if (!FILTERED[name]) return [];
    const { from, column } = FILTERED[name];
    const [found] = await this.site.db.rows<{ token: string; middle: number }>(
      `SELECT token, ${column}::int AS middle FROM ${from} ORDER BY 2 OFFSET (SELECT count(*) / 2 FROM ${from}) LIMIT 1`,
    );
    const { token, middle } = found!;
    return [`token = '${token}'`, `${column} >= ${middle} AND ${column} < ${middle + 50}`];
  }

  private async wholeTransfers(pipeline: PipelineName, name: string, table: TableRef): Promise<void> {
    const { parts, snapshots } = await pyiceberg.script<Tally>(TALLY_SCRIPT, table);
    const having = (wrong: (count: number) => boolean) =>
      Object.keys(parts).filter((id) => wrong(parts[id]!));
    expect(
      having((count) => count > PARTS),
      `transfers doubled in ${pipeline}.${name}`,
    ).toEqual([]);
    expect(
      having((count) => count < PARTS),
      `transfers torn in ${pipeline}.${name}`,
    ).toEqual([]);
    expect(
      snapshots.filter(([, , records]) => records % PARTS),
      `snapshots torn in ${pipeline}.${name}`,
    ).toEqual([]);
    for (const [id, operation] of snapshots) this.snapshots.set(id, operation);
  }
}

const transferTablesOf = (pipeline: PipelineName) =>
  TRANSFER_TABLES.filter((name) => name in PIPELINES[pipeline].tables);

async function expectBalanced(refOf: (name: string) => TableRef): Promise<void> {
  const sums: Record<string, number> = {};
  for (const [name, column] of Object.entries(BALANCES))
    sums[name] = await pyiceberg.script(sumScript(column), refOf(name));
  expect(new Set(Object.values(sums)).size, `a torn state: ${JSON.stringify(sums)}`).toBe(1);
}

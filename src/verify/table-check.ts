// Postgres and the lake never stand still at one commit, so rows are compared in rounds. A round opens the lake
// and then scans Postgres; between rounds the relay delivers all that the last scan saw. The lake of a round
// therefore lies between two scans, and a row that both scans show at the same version must be in it as it is.
import type { Engine, RunOptions, Work } from '../batch/engine.js';
import { demandOf, readSpool, textColumn } from '../batch/spool-reader.js';
import { hasKind } from '../errors.js';
import { formatCount } from '../observe/units.js';
import { describeDifferences, type DifferingRow } from './differences.js';
import type { Incomparable, ComparedLog, LakeReader, ComparedTable } from './lake-reader.js';
import { type Replay, replay } from './replay.js';
import { type DifferenceKind, faultsIn, type TableVerdict } from './report.js';
import { keepVouchedFor, messageFields } from './retained-messages.js';
import { keyValues, pair, type Pairing } from './row-forms.js';
import { canLookUp, oneOf, ROW_PLACE, ROW_VERSION, type ScanContext, scanSource } from './source-scan.js';
import type { Rule, Subject } from './subject.js';

export interface ComparisonContext extends ScanContext {
  engine: Engine;
  lake: LakeReader;
  /** How many differing rows to name. */
  limit: number;
}

/** Up to so many suspects are fetched by key, instead of by another full scan. */
const MOST_LOOK_UPS = 20_000;
const MOST_ROWS_OF_A_SMALL_TABLE = 20_000;

/** Over `sides`. For an outbox, both sides are first cut down to what its retained messages vouch for. */
const DIFFERS: Record<Rule, string> = {
  equal: 'values_differ',
  kept: 'in_lake < in_source',
  once: 'values_differ',
  latest: 'values_differ',
};

const isLog = (lake: ComparedTable): lake is ComparedLog => 'event' in lake;

let checks = 0;

export class TableCheck {
  /** Digests of each side's rows in this round, and the rows that differed in every round so far. */
  private readonly tables = {
    source: `source_${++checks}`,
    lake: `lake_${checks}`,
    suspects: `suspects_${checks}`,
    replayed: `replayed_${checks}`,
  };
  private compared: { lake: ComparedTable; pairing: Pairing } | undefined;
  private replayed: Replay | undefined;
  private obstacle: Incomparable | undefined;
  private mayDiffer = false;
  private demand: RunOptions = {};

  constructor(
    readonly subject: Subject,
    readonly verdict: TableVerdict,
    private readonly context: ComparisonContext,
  ) {}

  async isLarge(): Promise<boolean> {
    const lake = await this.context.lake.open(this.subject.table, this.subject.shape);
    return !('reason' in lake) && lake.rows > MOST_ROWS_OF_A_SMALL_TABLE;
  }

  /** Returns whether another round could tell more. */
  async round(progress: (rows: number, expected: number) => void): Promise<boolean> {
    const lake = await this.openLake();
    this.verdict.destination = lake.destination;
    if ('reason' in lake) {
      const isNew = this.obstacle?.reason !== lake.reason;
      this.obstacle = lake;
      return isNew && lake.status === 'different';
    }
    this.obstacle = undefined;
    const earlier = this.compared;
    const pairing = pair(this.subject.shape, lake);
    const where = earlier && (await this.lookUp(pairing, lake));
    await this.digestSource(lake, pairing, where, (done) => progress(done, lake.rows));
    await this.digestLake(lake, pairing, earlier?.lake.files ?? []);
    const unvouched =
      this.subject.table.kind === 'outbox'
        ? await keepVouchedFor((sql) => this.query(sql), this.tables, this.subject.rule === 'latest')
        : [];
    if (earlier) {
      await this.narrowSuspects(pairing);
    } else {
      const [total] = await this.query<{ rows: bigint }>(
        `SELECT count(*) AS rows FROM ${this.tables.source}`,
      );
      this.verdict.rows = Number(total?.rows);
      this.verdict.unchecked.push(
        ...(lake.unchecked ?? []),
        ...unvouched,
        ...(await this.unknownValues(pairing)),
      );
      this.mayDiffer = await this.findSuspects(pairing);
    }
    this.compared = { lake, pairing };
    const { source, lake: lakeRows, suspects } = this.tables;
    await this.query(`DROP TABLE ${source}; DROP TABLE ${lakeRows}`);
    return this.mayDiffer && (await this.query(`FROM ${suspects} WHERE NOT confirmed LIMIT 1`)).length > 0;
  }

  /**
   * Fills in the verdict. If the relay did not keep up, a late row cannot be told from a wrong one, so all suspects
   * count as differences.
   */
  async conclude(relayKeptUp: boolean): Promise<void> {
    const { verdict, compared, replayed, tables } = this;
    if (this.obstacle) {
      verdict.status = this.obstacle.status;
      verdict.notes.unshift(this.obstacle.reason);
    }
    if (this.obstacle || !compared) return;
    const counted = `(confirmed OR ${!relayKeptUp})`;
    const ofSuspects = async <Row>(sql: string) => (this.mayDiffer ? this.query<Row>(sql) : []);
    const totals = await ofSuspects<{ kind: DifferenceKind | 'in_flux'; rows: bigint }>(
      `SELECT if(${counted}, kind, 'in_flux') AS kind, sum(greatest(abs(in_lake - in_source), 1)) AS rows
       FROM ${tables.suspects} GROUP BY ALL`,
    );
    for (const { kind, rows } of totals) verdict[kind] = Number(rows);
    if (replayed)
      verdict.events = { replayed: replayed.events, doubled: replayed.doubled, lost: replayed.lost };
    if (faultsIn(verdict) === 0) return;
    verdict.status = 'different';
    const samples = await ofSuspects<DifferingRow>(
      `SELECT identity, kind, place FROM ${tables.suspects} WHERE ${counted}
       ORDER BY strlen(identity), identity LIMIT ${this.context.limit}`,
    );
    const reading = { ...this.context, demand: this.demand, ...compared, subject: this.subject };
    const differences = [...(await describeDifferences(reading, samples)), ...(replayed?.differences ?? [])];
    verdict.differences = differences.slice(0, this.context.limit);
  }

  async close(): Promise<void> {
    await this.query(
      Object.values(this.tables)
        .map((table) => `DROP TABLE IF EXISTS ${table}`)
        .join('; '),
    );
  }

  /** A log is compared by the rows that it ends in. */
  private async openLake(): Promise<ComparedTable | Incomparable> {
    const { table, shape, rule } = this.subject;
    const lake = await this.context.lake.open(table, shape);
    if ('reason' in lake) return lake;
    this.demand = {
      longestLine: Math.max(lake.longestRow ?? 0, this.demand.longestLine ?? 0),
      columns: lake.columns.length,
    };
    if (!isLog(lake)) return lake;
    const options = {
      shape,
      complete: rule === 'equal',
      into: this.tables.replayed,
      limit: this.context.limit,
    };
    const replayed = await this.readLake((duck) => replay(duck, lake, options));
    if ('reason' in replayed) return replayed;
    this.replayed = replayed;
    return replayed.state;
  }

  private async digestSource(
    lake: ComparedTable,
    pairing: Pairing,
    where: string | undefined,
    progress: (rows: number) => void,
  ): Promise<void> {
    const { scanned: columns, source } = pairing;
    const table = this.tables.source;
    const fields = {
      'identity VARCHAR': source.identity,
      'digest UBIGINT': source.digest,
      'version UBIGINT': `md5_number_lower(concat_ws(' ', ${ROW_VERSION.map(({ id }) => textColumn(id)).join(', ')}))`,
      'place VARCHAR': textColumn(ROW_PLACE.id),
      ...Object.fromEntries(source.partial.map((digest, index) => [`source_${index} UBIGINT`, digest])),
      ...(this.subject.table.kind === 'outbox' && messageFields(lake, pairing)),
    };
    await this.query(`CREATE TABLE ${table} (${Object.keys(fields).join(', ')})`);
    let rows = 0;
    progress(rows);
    await scanSource(this.context, this.subject, { columns, where }, async (piece) => {
      const demand = demandOf([piece]);
      this.demand = { ...demand, longestLine: Math.max(demand.longestLine, this.demand.longestLine ?? 0) };
      const [added] = await this.query<{ Count: bigint }>(
        `INSERT INTO ${table} SELECT ${Object.values(fields).join(', ')}
         FROM ${pairing.sourceRows(await readSpool(piece))}`,
      );
      progress((rows += Number(added?.Count)));
    });
  }

  /** A row is `settled` if it was in the lake a round ago, and so all the while that Postgres was last scanned. */
  private async digestLake(lake: ComparedTable, pairing: Pairing, earlierFiles: string[]): Promise<void> {
    const known = new Set(earlierFiles);
    const settled = lake.files.map((file) => (known.has(file) ? 'y' : 'n')).join('');
    const { identity, digest, partial } = pairing.lake;
    await this.readLake(async (duck) =>
      duck.run(`CREATE TABLE ${this.tables.lake} AS SELECT ${identity} AS identity, ${digest} AS digest,
        ${partial.map((sql, index) => `${sql} AS lake_${index}, `).join('')}
        string_split('${settled}', '')[file + 1] = 'y' AS settled FROM ${await lake.scan(duck)}`),
    );
  }

  /** Deleted rows may hold longer values than Postgres has now. After each failure the engine grants more memory. */
  private readLake<T>(work: Work<T>): Promise<T> {
    const read = () => this.context.engine.run(work, { ...this.demand, signal: this.context.signal });
    const again = (error: unknown) =>
      hasKind(error, 'unavailable') ? read() : Promise.reject(error as Error);
    return read().catch(again).catch(again);
  }

  /** Reports the values that the lake was never told, but only in rows where Postgres has a value. */
  private async unknownValues({ partial }: Pairing): Promise<string[]> {
    if (partial.length === 0) return [];
    const counts = partial.map(
      (_, index) => `count(*) FILTER (lake_${index} IS NULL AND source_${index} <> 0)`,
    );
    const [found] = await this.query<{ counts: bigint[] }>(
      `SELECT [${counts.join(', ')}] AS counts FROM ${this.tables.source} JOIN ${this.tables.lake} USING (identity)`,
    );
    return partial.flatMap(({ name }, index) => {
      const rows = Number(found?.counts[index]);
      const reason = 'that the lake was never told, as in rows older than the column';
      return rows > 0 ? [`Values of ${name} ${reason}: ${formatCount(rows)}.`] : [];
    });
  }

  /** Returns whether it has made the table of suspects, which is left out if there can be none. */
  private async findSuspects(pairing: Pairing): Promise<boolean> {
    const { source, lake, suspects } = this.tables;
    // Most tables are equal, and sums tell so without a join.
    const [sums] = await this.query<{ differ: boolean }>(
      `SELECT (SELECT sum(digest) FROM ${source}) IS DISTINCT FROM (SELECT sum(digest) FROM ${lake}) AS differ`,
    );
    if (!sums?.differ && pairing.partial.length === 0) return false;
    await this.query(`CREATE TABLE ${suspects} AS SELECT *, false AS confirmed FROM ${this.sides(pairing)}
      WHERE ${DIFFERS[this.subject.rule]}`);
    if (this.subject.rule === 'kept') await this.noteUpdatedRows(pairing);
    return true;
  }

  private async noteUpdatedRows(pairing: Pairing): Promise<void> {
    const [updated] = await this.query<{ rows: bigint }>(
      `SELECT count(*) AS rows FROM ${this.sides(pairing)} WHERE kind = 'changed' AND values_differ`,
    );
    if (!updated?.rows) return;
    this.verdict.notes.push(
      `Rows with other values in the lake: ${updated.rows}. An append table keeps a row as it was inserted.`,
    );
  }

  private async narrowSuspects(pairing: Pairing): Promise<void> {
    const { suspects } = this.tables;
    const now = this.sides(pairing, `SEMI JOIN (FROM ${suspects} WHERE NOT confirmed) USING (identity)`);
    await this.query(`CREATE OR REPLACE TABLE ${suspects} AS
      FROM ${suspects} WHERE confirmed
      UNION ALL
      SELECT now.*, if(now.kind = 'extra', now.settled > earlier.in_source,
                       now.version IS NOT DISTINCT FROM earlier.version)
      FROM (FROM ${now} WHERE ${DIFFERS[this.subject.rule]}) now JOIN ${suspects} earlier USING (identity)`);
  }

  /** For each identity, what the two sides hold of it. */
  private sides({ partial }: Pairing, restriction = ''): string {
    const partsDiffer = partial.map(
      (_, index) => ` OR coalesce(sum(source_${index}) <> sum(lake_${index}), false)`,
    );
    return `(SELECT identity, count(version) AS in_source, count(settled) AS in_lake,
        count(*) FILTER (settled) AS settled, sum(version) AS version, any_value(place) AS place,
        sum(source_digest) IS DISTINCT FROM sum(lake_digest) ${partsDiffer.join('')} AS values_differ,
        CASE WHEN in_lake < in_source THEN 'missing' WHEN in_lake > in_source THEN 'extra' ELSE 'changed' END AS kind
      FROM (SELECT * RENAME (digest AS source_digest) FROM ${this.tables.source}
            UNION ALL BY NAME SELECT * RENAME (digest AS lake_digest) FROM ${this.tables.lake}) ${restriction}
      GROUP BY identity)`;
  }

  /** A condition that at least the suspects meet, if there is a cheap one. */
  private async lookUp({ key: [first] }: Pairing, lake: ComparedTable): Promise<string | undefined> {
    // An outbox mirror's key is no column in Postgres.
    if (this.subject.rule === 'latest') return;
    if (!first || !canLookUp(first) || !lake.columns.find(({ id }) => id === first.id)?.isPostgresText)
      return;
    const suspects = await this.query<{ identity: string }>(
      `SELECT identity FROM ${this.tables.suspects} WHERE NOT confirmed LIMIT ${MOST_LOOK_UPS + 1}`,
    );
    const values = suspects.map(({ identity }) => keyValues(identity)[0]);
    const usable = values
      .filter((value) => typeof value === 'string')
      .filter((value) => !value.includes('\0'));
    return values.length <= MOST_LOOK_UPS && usable.length === values.length
      ? oneOf(first, usable)
      : undefined;
  }

  private query<Row>(sql: string): Promise<Row[]> {
    const options = { ...this.demand, signal: this.context.signal };
    return this.context.engine.run(
      async (duck) => (await duck.runAndReadAll(sql)).getRowObjectsJS() as Row[],
      options,
    );
  }
}

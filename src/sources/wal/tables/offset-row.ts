import { randomUUID } from 'node:crypto';
import type { Remembered } from '../../lineage/judge.js';
import { Lineage } from '../../lineage/lineage.js';
import type { SourceContext } from '../../source.js';
import { formatLsn, later, type Lsn, parseLsn } from '../lsn.js';
import type { KnownTable } from '../schema/selection.js';
import type { RememberedTable, StoredPlace } from './continuity.js';

// Invariant: the slot is never confirmed past a change that comes after the stored position, and every table that
// is stored as in step has all of its changes before that position in the lake.

interface Notes {
  origin: Remembered;
  /** One for each slot that the pipeline has had, newest first. Positions compare only within one. */
  generations: string[];
  /** Why the newest generation began. */
  cause?: string;
  publications: string;
  /** The highest position that a relay of format version 1 offered to the lake. */
  intent: string;
  tables: RememberedTable[];
  /** Set by `parkSlots`: no change was waiting when the last relay left. */
  parked?: true;
}

const GENERATIONS_KEPT = 20;
const OFFERS_KEPT = 16;

type TableName = Pick<KnownTable, 'schema' | 'name'>;
const keyOf = ({ schema, name }: TableName) => JSON.stringify([schema, name]);
const byName = (tables: RememberedTable[]) => new Map(tables.map((table) => [keyOf(table), table]));

/** The pipeline's offset row. */
export class Progress {
  private stored = '';
  private tablesByName: Map<string, RememberedTable>;

  private constructor(
    private readonly context: SourceContext,
    readonly lineage: Lineage,
    private notes: Notes,
    public position: Lsn,
    /** What has become of the stream since the position was stored. */
    readonly since: { parked?: boolean; upgraded?: boolean; discontinuity?: string },
  ) {
    this.tablesByName = byName(notes.tables);
  }

  /** Throws for a clone, before anything has touched the lake. */
  static async load(context: SourceContext): Promise<Progress> {
    const offset = await context.offsets.load();
    const stored = offset?.state as Notes | undefined;
    const lineage = await Lineage.establish(context, stored?.origin);
    if (!offset || !stored?.generations) {
      const fresh = { origin: lineage.here, generations: [], publications: '', intent: '0/0', tables: [] };
      return new Progress(context, lineage, fresh, 0n, { discontinuity: 'the pipeline was saved anew' });
    }
    const { parked = false, ...notes } = stored;
    const position = parseLsn(offset.position);
    const upgraded = lineage.history === 'upgraded';
    if (lineage.history === 'continued' || (upgraded && parked))
      return new Progress(context, lineage, notes, position, { parked, upgraded });

    const discontinuity = upgraded
      ? 'Postgres was upgraded before the relay had caught up and stopped'
      : 'the database was restored from a backup';
    // Oids stand for other tables after a restore.
    const tables = notes.tables.map((table) => ({ ...table, oid: 0 }));
    return new Progress(context, lineage, { ...notes, tables }, position, { discontinuity });
  }

  get generation(): string {
    return this.notes.generations[0]!;
  }

  get publications(): string {
    return this.notes.publications;
  }

  get tables(): RememberedTable[] {
    return this.notes.tables;
  }

  remembered(table: TableName): RememberedTable | undefined {
    return this.tablesByName.get(keyOf(table));
  }

  placeOf(table: TableName): StoredPlace {
    const { generations, cause, intent } = this.notes;
    const { position } = this;
    return { generations, cause, position, intent: parseLsn(intent), table: this.remembered(table) };
  }

  /** A new slot, with which no table is in step. */
  beginGeneration(position: Lsn, publications: string, cause: string): Promise<void> {
    const generations = [randomUUID().slice(0, 13), ...this.notes.generations].slice(0, GENERATIONS_KEPT);
    const tables = this.tables.map(({ schema, name, oid }) => ({ schema, name, oid }));
    return this.store({ generations, cause, publications, intent: formatLsn(position), tables }, position);
  }

  /** Goes on in the WAL of an upgraded server, with the tables that were in step when the old one stopped. */
  carryOverUpgrade(position: Lsn, publications: string): Promise<void> {
    const carried = { resumeAt: formatLsn(position), upgraded: true };
    const tables = this.tables.map((table) =>
      table.position ? { ...table, offered: undefined, carried } : table,
    );
    return this.store({ publications, tables }, position);
  }

  /** Comes before each commit, so that a commit which this database has no record of is known for what it is. */
  offer(position: Lsn, tables: KnownTable[]): Promise<void> {
    const all = new Map(this.tablesByName);
    for (const table of tables) {
      const known = all.get(keyOf(table)) ?? table;
      const offered = [...(all.get(keyOf(table))?.offered ?? []), formatLsn(position)].slice(-OFFERS_KEPT);
      all.set(keyOf(table), { ...known, offered });
    }
    return this.store({ tables: [...all.values()] });
  }

  /** An offer stays until its table has moved on or the stream has passed it, since it may yet land. */
  save(reached: Lsn, tables = this.tables): Promise<void> {
    const position = later(this.position, reached);
    const withOffers = tables.map((table) => {
      const before = this.remembered(table);
      const open = before?.position === table.position ? before?.offered : undefined;
      const offered = open?.filter((offer) => parseLsn(offer) >= position);
      return { ...table, offered: offered?.length ? offered : undefined };
    });
    return this.store({ tables: withOffers }, position);
  }

  /** Commits, so that the log on disk passes every position that was observed before. */
  async flushLog(): Promise<void> {
    this.stored = '';
    await this.store({});
  }

  private async store(change: Partial<Notes>, position = this.position): Promise<void> {
    const notes = { ...this.notes, ...change, origin: this.lineage.remembered };
    const text = `${position} ${JSON.stringify(notes)}`;
    if (text === this.stored) return;
    await this.context.offsets.save({
      position: formatLsn(position),
      committedOffset: position,
      state: notes,
    });
    this.notes = notes;
    this.tablesByName = byName(notes.tables);
    this.position = position;
    this.stored = text;
  }
}

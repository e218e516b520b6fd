import type pg from 'pg';
import { expect } from 'vitest';
import { expectMirrored, lakeRows } from '../support/lake.js';
import type { Login } from '../support/postgres.js';
import type { Row } from '../support/relation.js';
import {
  type Change,
  LIGHT_DDL,
  LONE_DDL,
  PARTITION_DDL,
  pausedUpdate,
  replaceTable,
  REWRITING_DDL,
  ROW_CHANGES,
} from './changes.js';
import { IDENTITIES, type TableKind, TREES } from './partitions.js';
import type { Random } from './random.js';
import { createTable } from './schemas.js';
import { TableScript } from './table-script.js';

/** Triggers keep the record that `append` and `changelog` tables are judged by. */
export const AUDIT = `
  CREATE SCHEMA audit;
  CREATE TABLE audit.events (n serial, source text, op text, part int);
  CREATE FUNCTION audit.note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO audit.events (source, op, part) VALUES (TG_TABLE_NAME, lower(TG_OP), NEW.part);
    RETURN NULL;
  END $$`;

const PARTITION_TERMS = ['truncate(250, part)', 'bucket(3, part)', 'year(at)'];

/** What holds for all the tables of a run. */
export interface Conditions {
  /** A log table stops if the slot is lost, so only such a run loses it. */
  onlyMirrors: boolean;
  /** Copies last for many snapshots, and changes arrive meanwhile. */
  slowCopies: boolean;
}

/** A table with a random schema and settings, which goes through random transactions. */
export class RandomTable {
  readonly script: TableScript;
  readonly settings: { mode: string; format_version: number; partition_by?: string[] };
  private readonly kind: TableKind;
  private readonly ddl: Change[];

  constructor(
    readonly name: string,
    private readonly random: Random,
    client: pg.Client,
    { onlyMirrors, slowCopies }: Conditions,
  ) {
    this.script = new TableScript(name, random, client, slowCopies ? 24 : 6);
    this.settings = {
      mode: random.oneIn(5) && !onlyMirrors ? random.pick(['changelog', 'append']) : 'mirror',
      format_version: random.pick([2, 3]),
      ...(random.oneIn(3) && { partition_by: [random.pick(PARTITION_TERMS)] }),
    };
    const tree = this.isMirror && random.oneIn(2) ? random.pick(TREES) : undefined;
    const identity = random.pick(['primary', ...IDENTITIES] as const);
    const ownKeys = tree === 'inherits' || (tree && identity === 'index');
    this.kind = { identity: tree && identity === 'index' ? 'keyless' : identity, tree, ownKeys };
    const all = [...LIGHT_DDL, ...REWRITING_DDL, ...(this.isMirror ? [replaceTable, pausedUpdate] : [])];
    const light = [...LIGHT_DDL, ...PARTITION_DDL];
    this.ddl = tree
      ? random.pick([[], PARTITION_DDL, light, light, [...all, ...PARTITION_DDL]])
      : random.pick([[], LIGHT_DDL, LIGHT_DDL, all]);
  }

  get isMirror(): boolean {
    return this.settings.mode === 'mirror';
  }

  /** Without DDL, nothing calls for a second copy. */
  get hasDdl(): boolean {
    return this.ddl.length > 0;
  }

  async create(): Promise<void> {
    const { script, name } = this;
    await script.run('BEGIN');
    await createTable(script, this.kind);
    if (!this.isMirror) {
      await script.run(`
        INSERT INTO audit.events (source, op, part) SELECT '${name}', 'read', part FROM ${name} ORDER BY part;
        CREATE TRIGGER rows AFTER INSERT OR UPDATE OR DELETE ON ${name} FOR EACH ROW EXECUTE FUNCTION audit.note();
        CREATE TRIGGER emptied AFTER TRUNCATE ON ${name} EXECUTE FUNCTION audit.note()`);
    }
    await script.run('COMMIT');
  }

  async transact(): Promise<void> {
    const { script, random, kind } = this;
    const alone = kind.tree && this.hasDdl && random.oneIn(10) && (await random.pick(LONE_DDL)(script, kind));
    if (alone) await script.attemptAlone(alone);
    await script.run('BEGIN');
    for (let steps = 1 + random.below(5); steps > 0; steps--) {
      if (random.oneIn(10)) {
        await script.run('SAVEPOINT undone');
        await this.change();
        await script.run('ROLLBACK TO undone');
        await script.readColumns();
      } else {
        await this.change();
      }
    }
    await script.run(random.oneIn(12) ? 'ROLLBACK' : 'COMMIT');
    await script.readColumns();
  }

  async expectEqualToPostgres(db: Login): Promise<void> {
    // Before Postgres 18, the generated column is left out.
    const options = { source: `SELECT * FROM ${this.name}`, ignore: ['twice'] };
    if (this.isMirror) return expectMirrored(db, `public.${this.name}`, options);
    const events = await db.rows('SELECT op, part FROM audit.events WHERE source = $1 ORDER BY n', [
      this.name,
    ]);
    const rows = await lakeRows(db, `public.${this.name}`);
    const byNumber = (column: string) => (a: Row, b: Row) => Number(a[column]) - Number(b[column]);
    rows.sort(byNumber('part'));
    if (this.settings.mode === 'append') {
      const inserts = events.filter(({ op }) => op === 'read' || op === 'insert').sort(byNumber('part'));
      expect(rows.map(({ part }) => part)).toEqual(inserts.map(({ part }) => part));
    } else {
      rows.sort(byNumber('_ordinal')).sort(byNumber('_commit_lsn'));
      expect(rows.map(({ _op: op, part }) => ({ op, part: op === 'delete' ? null : part }))).toEqual(events);
    }
  }

  async expectEqualToCopy(db: Login, namespace: string): Promise<void> {
    const read = async (table: string) =>
      (await lakeRows(db, table))
        .map((row) => JSON.stringify({ ...row, _rescued: row._rescued ?? null }))
        .sort();
    expect(await read(`public.${this.name}`)).toEqual(await read(`${namespace}.${this.name}`));
  }

  private async change(): Promise<void> {
    const { script, random } = this;
    const isDdl = this.hasDdl && random.oneIn(this.kind.tree ? 4 : 6);
    const sql = await random.pick(isDdl ? this.ddl : ROW_CHANGES)(script, this.kind);
    if (sql) await script.attempt(sql);
    if (isDdl) await script.readColumns();
  }
}

import pg from 'pg';
import { codeOf } from '../../src/errors.js';
import type { Random } from './random.js';
import { randomValue } from './values.js';

export interface TableColumn {
  /** Quoted. */
  name: string;
  type: string;
  nullable: boolean;
  inKey: boolean;
  generated: boolean;
}

/** Every table has these two, for partitions on either side. No DDL touches them. */
export const FIXED_COLUMNS = 'part int NOT NULL, at timestamptz NOT NULL';
export const PART_WIDTH = 250;
export const PARTS = 4;

/** Bad values, broken constraints and DDL that does not suit the table. Any other refusal is the relay's doing. */
const OWN_FAULT = /^(22|23|2B|42|54|0A)/;

function requireOwnFault(sql: string, cause: unknown): void {
  if (!OWN_FAULT.test(codeOf(cause) ?? '') || codeOf(cause) === '42601')
    throw new Error(`Postgres refused: ${sql}`, { cause });
}

/** Runs statements on one table, and keeps those that took effect. */
export class TableScript {
  readonly statements: string[] = [];
  columns: TableColumn[] = [];

  constructor(
    readonly name: string,
    readonly random: Random,
    readonly client: pg.Client,
    /** For its first rows. */
    readonly mostInserts: number,
  ) {}

  /** Those that DDL may change. */
  get freeColumns(): TableColumn[] {
    return this.columns.filter(({ name, generated }) => !generated && name !== 'part' && name !== 'at');
  }

  async run(sql: string): Promise<void> {
    this.statements.push(`${sql};`);
    await this.client.query(sql);
  }

  /** Inside a transaction. A random statement need not be valid, and is then rolled back. */
  async attempt(sql: string): Promise<void> {
    try {
      await this.client.query(`SAVEPOINT attempt; ${sql}; RELEASE attempt`);
      this.statements.push(`${sql};`);
    } catch (cause) {
      requireOwnFault(sql, cause);
      await this.client.query('ROLLBACK TO attempt; RELEASE attempt');
    }
  }

  /** For a statement that cannot run inside a transaction. */
  async attemptAlone(sql: string): Promise<void> {
    await this.client.query(sql).then(
      () => this.statements.push(`${sql};`),
      (cause: unknown) => requireOwnFault(sql, cause),
    );
  }

  async readColumns(): Promise<void> {
    const { rows } = await this.client.query<TableColumn>(
      `SELECT quote_ident(attname) AS name, format_type(atttypid, atttypmod) AS type, NOT attnotnull AS nullable,
              EXISTS (SELECT FROM pg_index WHERE indrelid = attrelid AND attnum = ANY (indkey)) AS "inKey",
              attgenerated <> '' AS generated
       FROM pg_attribute WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum`,
      [this.name],
    );
    this.columns = rows;
  }

  value({ name, type, nullable }: TableColumn): string {
    if (name === 'part') return String(this.random.below(PARTS * PART_WIDTH));
    return randomValue(this.random, type, nullable);
  }

  insert(into = this.name, part?: string): string {
    const columns = this.columns.filter(({ generated }) => !generated);
    const valueOf = (column: TableColumn) =>
      column.name === 'part' && part !== undefined ? part : this.value(column);
    const rows = this.random.several(4, () => `(${columns.map(valueOf).join(', ')})`);
    return `INSERT INTO ${into} (${columns.map(({ name }) => name).join(', ')}) VALUES ${rows.join(', ')}`;
  }
}

const ODD_NAMES = ['Amount', 'a.b', 'x"y', 'größe', 'select', '1st day', "it's", 'a/b~c', 'seq', 'op'];

/** There are few enough for the name of a dropped column to come back. */
export function randomName(random: Random): string {
  return random.oneIn(4) ? pg.escapeIdentifier(random.pick(ODD_NAMES)) : `c${random.below(9)}`;
}

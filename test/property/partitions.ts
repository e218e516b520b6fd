import { PART_WIDTH, PARTS, type TableScript } from './table-script.js';

/** How a table's rows are spread over other tables. `default` and `nested` are by range. */
export const TREES = ['range', 'default', 'list', 'hash', 'nested', 'inherits'] as const;

export const IDENTITIES = ['primary', 'index', 'full', 'keyless', 'deferrable'] as const;

export interface TableKind {
  identity: (typeof IDENTITIES)[number];
  tree?: (typeof TREES)[number];
  /** Whether each partition or child has an identity of its own choosing. */
  ownKeys?: boolean;
}

export function partitionClause({ tree }: TableKind): string {
  if (!tree || tree === 'inherits') return '';
  return `PARTITION BY ${tree === 'list' || tree === 'hash' ? tree : 'range'} (part)`;
}

/** Statements on one of a table's partitions or children, which need not exist or be attached. */
export class Partition {
  readonly name: string;

  constructor(
    private readonly table: TableScript,
    private readonly kind: TableKind,
    private readonly index = table.random.below(PARTS),
  ) {
    this.name = `${table.name}_${index}`;
  }

  get create(): string {
    const { name, table, kind } = this;
    if (kind.tree === 'inherits')
      return `CREATE TABLE ${name} (own text) INHERITS (${table.name}); ${this.prepare(name)}`;
    const create = `CREATE TABLE ${name} PARTITION OF ${table.name} ${this.bounds}`;
    if (kind.tree !== 'nested' || this.index % 2 === 1) return `${create}; ${this.prepare(name)}`;
    const leaves = [0, 1].map(
      (
        leaf,
      ) => `CREATE TABLE ${name}_${leaf} PARTITION OF ${name} FOR VALUES WITH (MODULUS 2, REMAINDER ${leaf});
        ${this.prepare(`${name}_${leaf}`)}`,
    );
    return [`${create} PARTITION BY HASH (part)`, ...leaves].join('; ');
  }

  /** Makes it anew, with rows, as a table of its own. */
  get createApart(): string {
    const including = this.kind.ownKeys ? 'GENERATED' : 'ALL';
    return this.createFilled(`LIKE ${this.table.name} INCLUDING ${including}`);
  }

  /** The same with its columns in reverse, and attached. */
  get createReordered(): string {
    const columns = this.table.columns.map(({ name, type, nullable, generated }) =>
      [name, type, generated ? 'GENERATED ALWAYS AS (part * 2) STORED' : '', nullable ? '' : 'NOT NULL'].join(
        ' ',
      ),
    );
    const create = this.createFilled(['gone int', ...columns.reverse()].join(', '));
    return `${create}; ALTER TABLE ${this.name} DROP gone; ${this.attach}`;
  }

  get attach(): string {
    const { name, table } = this;
    return this.kind.tree === 'inherits'
      ? `ALTER TABLE ${name} INHERIT ${table.name}`
      : `ALTER TABLE ${table.name} ATTACH PARTITION ${name} ${this.bounds}`;
  }

  get detach(): string {
    const { name, table } = this;
    return this.kind.tree === 'inherits'
      ? `ALTER TABLE ${name} NO INHERIT ${table.name}`
      : `ALTER TABLE ${table.name} DETACH PARTITION ${name}`;
  }

  /** A row that goes in by the partition's own name, attached or not. */
  get insert(): string {
    const { table, index } = this;
    const part =
      this.kind.tree === 'hash'
        ? `(SELECT min(p) FROM generate_series(0, 99) p WHERE satisfies_hash_partition('${table.name}'::regclass, ${PARTS}, ${index}, p))`
        : String(index * PART_WIDTH);
    return table.insert(this.name, part);
  }

  private createFilled(columns: string): string {
    const { name } = this;
    return `DROP TABLE IF EXISTS ${name}; CREATE TABLE ${name} (${columns}); ${this.prepare(name)}; ${this.insert}`;
  }

  private get bounds(): string {
    const { index, kind } = this;
    const first = index * PART_WIDTH;
    if (kind.tree === 'hash') return `FOR VALUES WITH (MODULUS ${PARTS}, REMAINDER ${index})`;
    if (kind.tree === 'default' && index === 0) return 'DEFAULT';
    if (kind.tree !== 'list') return `FOR VALUES FROM (${first}) TO (${first + PART_WIDTH})`;
    return `FOR VALUES IN (${Array.from({ length: PART_WIDTH }, (_, offset) => first + offset).join()})`;
  }

  /** Gives a leaf its identity, and spreads its rows over many blocks. */
  private prepare(leaf: string): string {
    const { identity, ownKeys } = this.kind;
    const action = ownKeys
      ? this.table.random.pick([
          'ADD PRIMARY KEY (at)',
          'ADD PRIMARY KEY (part, at)',
          'REPLICA IDENTITY FULL',
        ])
      : `REPLICA IDENTITY ${identity === 'primary' ? 'DEFAULT' : 'FULL'}`;
    return `ALTER TABLE ${leaf} SET (fillfactor = 10), ${action}`;
  }
}

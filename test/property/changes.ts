import { Partition, type TableKind } from './partitions.js';
import { createTable } from './schemas.js';
import { PART_WIDTH, PARTS, randomName, type TableColumn, type TableScript } from './table-script.js';
import { randomType, randomValue, WIDER } from './values.js';

/** Gives a statement, unless the table has nothing that it could apply to. */
export type Change = (table: TableScript, kind: TableKind) => string | undefined | Promise<undefined>;

const someRows = ({ random }: TableScript) => `part % 3 = ${random.below(3)}`;

/** One row even of several equal ones. */
const oneRow = ({ name, random }: TableScript) =>
  `(tableoid, ctid) = (SELECT tableoid, ctid FROM ${name} ORDER BY at, part OFFSET ${random.below(4)} LIMIT 1)`;

/** Applies a change to one of the columns that suit it. */
function onColumn(
  suits: (column: TableColumn) => boolean,
  statement: (table: TableScript, column: TableColumn) => string,
): Change {
  return (table) => {
    const columns = table.freeColumns.filter(suits);
    return columns.length > 0 ? statement(table, table.random.pick(columns)) : undefined;
  };
}

function onPartition(statement: (partition: Partition, table: TableScript) => string): Change {
  return (table, kind) => kind.tree && statement(new Partition(table, kind), table);
}

const any = () => true;
const inKey = (column: TableColumn) => column.inKey;
const outsideKey = (column: TableColumn) => !column.inKey;
const update = (rows: typeof oneRow) => (table: TableScript, column: TableColumn) =>
  `UPDATE ${table.name} SET ${column.name} = ${table.value(column)} WHERE ${rows(table)}`;

export const ROW_CHANGES: Change[] = [
  (table) => table.insert(),
  (table) => table.insert(),
  (table, { identity }) => table.insert() + (identity === 'deferrable' ? '' : ' ON CONFLICT DO NOTHING'),
  onColumn(outsideKey, update(someRows)),
  onColumn(any, update(oneRow)),
  onColumn(inKey, update(oneRow)),
  (table) => `UPDATE ${table.name} SET part = (part + 251) % ${PARTS * PART_WIDTH} WHERE ${oneRow(table)}`,
  (table) => `UPDATE ${table.name} SET at = at WHERE ${someRows(table)}`,
  (table) => `DELETE FROM ${table.name} WHERE ${table.random.oneIn(4) ? someRows(table) : oneRow(table)}`,
  // Rows take each other's keys, which only a deferrable key, or none, allows.
  onColumn(
    any,
    ({ name }, column) =>
      `UPDATE ${name} t SET ${column.name} = next.value
       FROM (SELECT part, at, lead(${column.name}, 1, ${column.name}) OVER (ORDER BY at, part) AS value FROM ${name}) next
       WHERE (t.part, t.at) = (next.part, next.at)`,
  ),
  // The same row comes back, or without a key comes twice.
  (table, { identity }) => {
    const names = table.columns.flatMap(({ name, generated }) => (generated ? [] : name)).join(', ');
    const rows = `FROM ${table.name} WHERE ${oneRow(table)}`;
    const source = identity === 'keyless' ? `SELECT * ${rows}` : `DELETE ${rows} RETURNING *`;
    return `WITH again AS (${source}) INSERT INTO ${table.name} (${names}) SELECT ${names} FROM again`;
  },
  ({ name, random }) => (random.oneIn(8) ? `TRUNCATE ${name}` : undefined),
  onPartition(({ insert }) => insert),
  onPartition(({ name }) => `UPDATE ${name} SET at = at + '1 s' WHERE part % 2 = 0`),
];

const alter = ({ name }: TableScript, action: string) => `ALTER TABLE ${name} ${action}`;

function addColumn(clause: (value: string) => string): Change {
  return (table) => {
    const type = randomType(table.random);
    const value = randomValue(table.random, type, false);
    return alter(table, `ADD ${randomName(table.random)} ${type} ${clause(value)}`);
  };
}

/** Mostly followed in place, so that no new copy hides a mistake. */
export const LIGHT_DDL: Change[] = [
  addColumn(() => ''),
  addColumn((value) => `DEFAULT ${value}`),
  addColumn((value) => `NOT NULL DEFAULT ${value}`),
  onColumn(outsideKey, (table, { name }) => alter(table, `DROP ${name}`)),
  onColumn(any, (table, { name }) => alter(table, `RENAME ${name} TO ${randomName(table.random)}`)),
  onColumn(any, (table, { name }) => {
    const other = table.random.pick(table.freeColumns).name;
    const renames = [`${name} TO spare`, `${other} TO ${name}`, `spare TO ${other}`];
    return renames.map((names) => alter(table, `RENAME ${names}`)).join('; ');
  }),
  onColumn(
    ({ type }) => type in WIDER,
    (table, { name, type }) => alter(table, `ALTER ${name} TYPE ${WIDER[type]}`),
  ),
  onColumn(outsideKey, (table, { name, nullable }) =>
    alter(table, `ALTER ${name} ${nullable ? 'SET' : 'DROP'} NOT NULL`),
  ),
  onColumn(outsideKey, (table, column) =>
    alter(table, `ALTER ${column.name} SET DEFAULT ${table.value(column)}`),
  ),
  (table, { identity, tree }) =>
    identity === 'primary' && !tree
      ? alter(table, `REPLICA IDENTITY ${table.random.pick(['FULL', 'DEFAULT'])}`)
      : undefined,
  onPartition(({ create }) => create),
];

export const REWRITING_DDL: Change[] = [
  addColumn((value) => `DEFAULT CASE WHEN random() < 2 THEN ${value} END`),
  (table) => alter(table, `ADD ${randomName(table.random)} timestamptz DEFAULT now()`),
  onColumn(outsideKey, (table, { name }) => {
    const type = randomType(table.random);
    const value = randomValue(table.random, type, false);
    return alter(table, `ALTER ${name} DROP DEFAULT, ALTER ${name} TYPE ${type} USING ${value}`);
  }),
  onColumn(outsideKey, (table, column) =>
    alter(table, `ALTER ${column.name} TYPE ${column.type} USING ${table.value(column)}`),
  ),
  onColumn(any, (table, { name }) => alter(table, `ALTER ${name} TYPE text`)),
  ({ name }, { identity, tree }) =>
    identity === 'keyless' || tree ? undefined : `CLUSTER ${name} USING ${name}_key`,
  (table, { identity }) => {
    const key = [...table.freeColumns.filter(inKey).slice(0, 1), { name: 'at' }, { name: 'part' }];
    const add = `ADD CONSTRAINT ${table.name}_key PRIMARY KEY (${key.map(({ name }) => name).join(', ')})`;
    return identity === 'index'
      ? undefined
      : alter(table, `DROP CONSTRAINT IF EXISTS ${table.name}_key, ${add}`);
  },
];

export async function replaceTable(table: TableScript, kind: TableKind): Promise<undefined> {
  const partitions = Array.from({ length: PARTS }, (_, part) => `${table.name}_${part}`);
  await table.run(`DROP TABLE IF EXISTS ${[table.name, ...partitions].join(', ')}`);
  await createTable(table, kind);
}

/** A migration of a mirror, of which the stream tells nothing. */
export const pausedUpdate: Change = (table) =>
  `SELECT tide.relay_pause_table('p', '${table.name}'); UPDATE ${table.name} SET at = at + '1 s' WHERE ${someRows(table)};
   SELECT tide.relay_resume_table('p', '${table.name}')`;

export const PARTITION_DDL: Change[] = [
  onPartition(({ detach }) => detach),
  onPartition(({ attach }) => attach),
  onPartition(({ detach, insert, attach }) => `${detach}; ${insert}; ${attach}`),
  onPartition(({ create, insert }) => `${create}; ${insert}`),
  onPartition(({ name, create, insert }) => `DROP TABLE IF EXISTS ${name}; ${create}; ${insert}`),
  onPartition(({ name }) => `DROP TABLE ${name}`),
  onPartition(({ name }) => `TRUNCATE ${name}`),
  onPartition(({ createApart }) => createApart),
  onPartition(({ createApart, attach }) => `${createApart}; ${attach}`),
  onPartition(({ createReordered }) => createReordered),
  // As pg_partman does it, with rows that may have been in the default partition.
  (table, kind) => {
    const names = table.columns.flatMap(({ name, generated }) => (generated ? [] : name)).join(', ');
    return `CREATE TEMP TABLE moving AS SELECT ${names} FROM ${table.name}_0; DELETE FROM ${table.name}_0;
      ${new Partition(table, kind).create}; INSERT INTO ${table.name} (${names}) TABLE moving; DROP TABLE moving`;
  },
];

/** These cannot run inside a transaction. */
export const LONE_DDL: Change[] = [
  (table, kind) =>
    kind.tree === 'default' || kind.tree === 'inherits'
      ? undefined
      : `${new Partition(table, kind).detach} CONCURRENTLY`,
  onPartition(({ name }) => `VACUUM FULL ${name}`),
];

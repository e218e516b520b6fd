import { Partition, partitionClause, type TableKind } from './partitions.js';
import { FIXED_COLUMNS, PARTS, type TableScript } from './table-script.js';
import { KEY_TYPES, randomType } from './values.js';

/** Creates and fills a table, inside a transaction. */
export async function createTable(table: TableScript, kind: TableKind): Promise<void> {
  const { name, random } = table;
  const { identity, tree } = kind;
  const partitioned = partitionClause(kind);
  const keys = random.several(2, (index) => `k${index}`);
  const key = [...keys, ...(partitioned ? ['part'] : [])].join(', ');
  const parts = [
    ...random.several(2, (index) => `c${index} ${randomType(random)}`),
    ...keys.map((column) => `${column} ${random.pick(KEY_TYPES)} NOT NULL`),
    FIXED_COLUMNS,
    ...(random.oneIn(6) ? ['twice int GENERATED ALWAYS AS (part * 2) STORED'] : []),
    ...random.several(4, (index) => `c${index + 2} ${randomType(random)}`),
  ];
  if (identity === 'index') parts.push(`CONSTRAINT ${name}_key UNIQUE (${key})`);
  else if (identity !== 'keyless')
    parts.push(
      `CONSTRAINT ${name}_key PRIMARY KEY (${key})${identity === 'deferrable' ? ' DEFERRABLE' : ''}`,
    );
  await table.run(`CREATE TABLE ${name} (${parts.join(', ')}) ${partitioned || 'WITH (fillfactor = 10)'}`);
  if (!partitioned && identity !== 'primary') {
    const how = identity === 'index' ? `USING INDEX ${name}_key` : 'FULL';
    await table.run(`ALTER TABLE ${name} REPLICA IDENTITY ${how}`);
  }
  for (let part = 0; tree && part < PARTS - 1; part++)
    await table.run(new Partition(table, kind, part).create);
  await table.readColumns();
  for (let inserts = random.below(table.mostInserts); inserts > 0; inserts--)
    await table.attempt(tree && random.oneIn(2) ? new Partition(table, kind).insert : table.insert());
}

import { expect, test } from 'vitest';
import { Mirror } from './mirror.js';

// Every value that must stay in Postgres is `hush`.

const people = (...tables: string[]) =>
  tables
    .map(
      (table) => `CREATE TABLE ${table} (id int PRIMARY KEY, email text, name text);
        ALTER TABLE ${table} REPLICA IDENTITY FULL; INSERT INTO ${table} VALUES (1, 'hush', 'Ann');`,
    )
    .join('');

async function expectKeptOut(mirror: Mirror, ...tables: string[]) {
  for (const table of tables) {
    const rows = JSON.stringify(await mirror.rows(table), (_, value) =>
      typeof value === 'bigint' ? String(value) : value,
    );
    expect.soft(rows, table).toContain('Ann');
    expect.soft(rows, table).not.toContain('hush');
  }
}

const inLake = async (mirror: Mirror) =>
  (await mirror.db.rows('SELECT table_name FROM tide.iceberg_tables ORDER BY 1')).map(
    (row) => row.table_name,
  );

const ownLists = (lists: Record<string, unknown>) =>
  Object.fromEntries(Object.entries(lists).map(([table, list]) => [table, { exclude_columns: list }]));

test('what is plain is understood, in every mode, and in no old row or rescued value', async () => {
  const tables = {
    capital: { exclude_columns: ['Email'] },
    spaced: { exclude_columns: ['email '], mode: 'append' },
    listed: { exclude_columns: 'phone, email', mode: 'changelog' },
    quoted: { exclude_columns: ['"email"'], wire_format: 'debezium' },
    dotted: { exclude_columns: ['public.dotted.email'], column_types: { email: 'int' } },
    short: { exclude_columns: ["'Short.email'"] },
  };
  const names = Object.keys(tables);
  const mirror = await Mirror.create(people(...names), { tables });
  await mirror.once();
  for (const name of names)
    await mirror.run(`INSERT INTO ${name} VALUES (2, 'hush', 'Bo'); UPDATE ${name} SET id = 3 WHERE id = 2`);
  const { output } = await mirror.once();
  await expectKeptOut(mirror, ...names);
  expect(output).not.toContain('hush');
});

test('a near miss stops its table before a value leaves, and no other table', async () => {
  const lists = {
    swapped: ['emial'],
    joined: ['email name'],
    starred: ['*mail*'],
    parted: ['e_mail'],
    nested: ['email.domain'],
    qualified: ['public.qualifed.email'],
  };
  const mirror = await Mirror.create(people(...Object.keys(lists), 'customers', 'fine'), {
    tables: ownLists({ ...lists, custmers: ['email'], fine: ['email', 'emails', 'birthday'] }),
  });
  await mirror.once(1);
  expect(await inLake(mirror)).toEqual(['fine']);
  for (const table of Object.keys(lists))
    expect((await mirror.status(table)).message, table).toContain('may mean the column email');
  expect((await mirror.status('customers')).message).toContain('"tables" excludes email from custmers');
  expect((await mirror.status('fine')).warnings).toEqual([
    expect.stringContaining('names emails'),
    expect.stringContaining('names birthday'),
  ]);

  await mirror.run(
    `UPDATE tide.relay_outbox_config SET config = config - 'tables' || '{"exclude_columns": "email"}'`,
  );
  await mirror.once();
  await expectKeptOut(mirror, 'swapped', 'customers');
});

test('an exact name takes no other column, and dropping it does not make it a near miss', async () => {
  const mirror = await Mirror.create(
    `CREATE TABLE a (id int PRIMARY KEY, line1 text, "Line1" text, line2 text, "x,y" text, x text);
     CREATE TABLE b (id int PRIMARY KEY, line3 text); INSERT INTO a VALUES (1, 'hush', 'A', 'B', 'hush', 'C')`,
    { exclude_columns: ['line1', 'x,y'] },
  );
  await mirror.once();
  expect(await mirror.rows('a')).toEqual([{ id: 1, Line1: 'A', line2: 'B', x: 'C' }]);
  await mirror.run('ALTER TABLE a DROP line1, DROP "x,y"; INSERT INTO a VALUES (2)');
  await mirror.once();
  expect(mirror.recopied(await mirror.once())).toEqual([]);
  expect(await mirror.rows('a')).toHaveLength(2);

  await mirror.run('ALTER TABLE a ADD line_1 text');
  await mirror.once(1);
  expect((await mirror.status('a')).message).toContain('may mean the column line_1');
});

test("a table's own list that uncovers a column is warned of when saved, and by status", async () => {
  const mirror = await Mirror.create(people('a', 'b'));
  const session = await mirror.db.connect();
  const warnings: unknown[] = [];
  session.on('notice', ({ message }) => warnings.push(message));
  await session.query('UPDATE tide.relay_outbox_config SET config = config || $1', [
    { exclude_columns: ['email', 'c.name'], tables: ownLists({ a: ['name'], b: 'name, Email' }) },
  ]);
  expect(warnings).toEqual([expect.stringMatching(/of table a replaces .* does not exclude email$/)]);
  await mirror.once();
  const uncovered = expect.stringMatching(/column email is exported/);
  expect((await mirror.status('a')).warnings).toContainEqual(uncovered);
  expect((await mirror.status('b')).warnings).not.toContainEqual(uncovered);

  await mirror.run('CREATE SCHEMA s; CREATE TABLE s.t (id int)');
  await session.query('SET search_path = s');
  await expect(
    session.query("SELECT tide.relay_set_tables('p', '{t}', $1)", [
      { tables: { ...ownLists({ t: 'id' }), 's.t': {} } },
    ]),
  ).rejects.toThrow('"tables" has two keys for the table s.t');
});

test("a log's changes keep an excluded value out, whatever became of its column since", async () => {
  const histories = {
    unseen: [
      'ALTER TABLE unseen ADD ssn text',
      "INSERT INTO unseen VALUES (2, 'hush', 'Bo', 'hush')",
      'ALTER TABLE unseen DROP ssn, ADD note text',
    ],
    moved: [
      'ALTER TABLE moved RENAME email TO tmp',
      "INSERT INTO moved VALUES (2, 'Bo', 'hush')",
      'ALTER TABLE moved DROP tmp, ADD note text',
    ],
    readded: [
      "INSERT INTO readded VALUES (2, 'hush', 'Bo')",
      'ALTER TABLE readded DROP email, ADD email text',
      "INSERT INTO readded VALUES (3, 'Cy', 'hush')",
    ],
  };
  const mirror = await Mirror.create(
    `${people('unseen', 'readded')} CREATE TABLE moved (id int PRIMARY KEY, name text, email text);
     INSERT INTO moved VALUES (1, 'Ann', 'hush')`,
    { exclude_columns: ['email', 'ssn'], mode: 'changelog', tables: { moved: { wire_format: 'debezium' } } },
  );
  await mirror.once();
  await mirror.run(...Object.values(histories).flat());
  await mirror.run(
    "INSERT INTO unseen (id, note) VALUES (3, 'kept'); INSERT INTO moved VALUES (3, 'Cy', 'kept')",
  );
  await mirror.once();
  await expectKeptOut(mirror, ...Object.keys(histories));
  expect(await mirror.rows('unseen')).toContainEqual(expect.objectContaining({ id: 2, name: 'Bo' }));
  expect(await mirror.rows('unseen')).toContainEqual(expect.objectContaining({ id: 3, note: 'kept' }));
  expect((await mirror.rows('moved')).map(({ after }) => after).join()).toMatch(/Bo.*kept|kept.*Bo/);
});

test('an exclusion follows the rows into a recreated, renamed or detached table', async () => {
  const mirror = await Mirror.create(
    `${people('remade', 'changed', 'swapped')}
     CREATE TABLE whole (id int PRIMARY KEY, email text, name text) PARTITION BY LIST (id);
     CREATE TABLE part PARTITION OF whole DEFAULT; INSERT INTO whole VALUES (1, 'hush', 'Ann')`,
    { tables: ownLists({ remade: 'email', changed: 'email', swapped: 'email', whole: 'email' }) },
  );
  const remake = (table: string) => `DROP TABLE ${table};
    CREATE TABLE ${table} (name text, contact text, id int PRIMARY KEY); INSERT INTO ${table} VALUES ('Ann', 'hush', 2)`;
  await mirror.once();
  await mirror.run("ALTER TABLE remade RENAME email TO contact; UPDATE remade SET name = 'Ann'");
  await mirror.once();
  await mirror.run(
    remake('remade'),
    remake('changed'),
    `ALTER TABLE swapped RENAME TO retired; ${people('swapped')}`,
    'ALTER TABLE whole DETACH PARTITION part',
    // A wildcard alone does not take a detached partition.
    "UPDATE tide.relay_outbox_config SET tables = tables || '{public.part}'",
  );
  await mirror.once(1);
  await mirror.run("UPDATE retired SET id = 5; UPDATE part SET name = 'Ann'");
  await mirror.once(1);
  await expectKeptOut(mirror, 'remade', 'changed', 'swapped', 'retired', 'part');
  expect((await mirror.status('changed')).message).toMatch(/was replaced.*email.*contact/);
  expect((await mirror.status('remade')).state).toBe('streaming');
});

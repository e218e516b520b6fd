import { expect, test } from 'vitest';
import { Mirror } from './mirror.js';

/** Each gets a table of its own, as `$t`. Each string is one transaction. */
const IN_PLACE = {
  added: ['ALTER TABLE $t ADD score int', 'UPDATE $t SET score = 5 WHERE id = 2'],
  added_quietly: ['ALTER TABLE $t ADD score int'],
  added_then_required: [
    'ALTER TABLE $t ADD a int',
    'INSERT INTO $t (id) VALUES (3)',
    'ALTER TABLE $t ADD b int; UPDATE $t SET a = 1, b = 2; ALTER TABLE $t ALTER a SET NOT NULL',
  ],
  dropped: ['UPDATE $t SET qty = 7', 'ALTER TABLE $t DROP amt', 'UPDATE $t SET qty = 8 WHERE id = 1'],
  renamed: [
    "UPDATE $t SET note = 'x'; ALTER TABLE $t RENAME note TO memo; UPDATE $t SET memo = 'y' WHERE id = 1",
  ],
  names_swapped: [
    'ALTER TABLE $t RENAME qty TO tmp; ALTER TABLE $t RENAME id TO qty; ALTER TABLE $t RENAME tmp TO id',
    'UPDATE $t SET id = 70 WHERE qty = 1',
  ],
  widened: [
    'ALTER TABLE $t ALTER amt TYPE numeric(12,2), ALTER note TYPE text',
    "UPDATE $t SET amt = 1234567.89, note = repeat('n', 50) WHERE id = 1",
  ],
  made_nullable: ['ALTER TABLE $t ALTER qty DROP NOT NULL', 'UPDATE $t SET qty = NULL WHERE id = 1'],
  defaulted: ["ALTER TABLE $t ADD plan text NOT NULL DEFAULT 'basic', ADD tags int[] DEFAULT '{1}'"],
  vacuumed: ['VACUUM FULL $t', 'DELETE FROM $t WHERE id = 1'],
};

const COPIED_AGAIN = {
  defaulted_and_vacuumed: ["ALTER TABLE $t ADD plan text DEFAULT 'basic'", 'VACUUM FULL $t'],
  volatile_default: [
    'ALTER TABLE $t ADD token uuid DEFAULT gen_random_uuid()',
    'UPDATE $t SET qty = 5 WHERE id = 2',
  ],
  key_widened: [
    'ALTER TABLE $t ALTER id TYPE bigint',
    'INSERT INTO $t (id) VALUES (5000000000); DELETE FROM $t WHERE id = 1',
  ],
  retyped: [
    'ALTER TABLE $t ALTER qty TYPE text USING (qty * 10)::text',
    "INSERT INTO $t (id, qty) VALUES (6, 'many')",
  ],
  rewritten_in_its_type: ['ALTER TABLE $t ALTER qty TYPE int USING qty * 10'],
  rekeyed: ['ALTER TABLE $t DROP CONSTRAINT $t_pkey, ADD PRIMARY KEY (qty)', 'UPDATE $t SET id = 1'],
  dropped_and_added: [
    "UPDATE $t SET note = 'old'; ALTER TABLE $t DROP note; ALTER TABLE $t ADD note varchar(20)",
  ],
  replaced: [
    'CREATE TABLE $t_new (label text, id int PRIMARY KEY); INSERT INTO $t_new VALUES (1, 9); DROP TABLE $t; ALTER TABLE $t_new RENAME TO $t',
  ],
};

const CHANGES = Object.entries({ ...IN_PLACE, ...COPIED_AGAIN });
const SCHEMA = CHANGES.map(
  ([
    name,
  ]) => `CREATE TABLE ${name} (id int PRIMARY KEY, amt numeric(6,2), qty int NOT NULL DEFAULT 0, note varchar(20));
               INSERT INTO ${name} VALUES (1, 1.25, 3, 'a'), (2, 2.50, 4, 'b');`,
).join('');

test.each(['running', 'down'])('schema changes are followed while the relay is %s', async (state) => {
  const mirror = await Mirror.running(SCHEMA);
  if (state === 'down') await mirror.relay.stop();
  for (const [name, statements] of CHANGES)
    await mirror.run(...statements.map((sql) => sql.replaceAll('$t', name)));
  if (state === 'down') mirror.start();
  await mirror.expectEqual(...CHANGES.map(([name]) => name));
  expect(mirror.recopied().filter((name) => name in IN_PLACE)).toEqual([]);

  await mirror.relay.kill();
  await mirror.run(
    ...CHANGES.map(([name]) => `DELETE FROM ${name} WHERE ctid = (SELECT min(ctid) FROM ${name})`),
  );
  expect(mirror.recopied(await mirror.once())).toEqual([]);
  await mirror.expectEqual(...CHANGES.map(([name]) => name));
});

test('a renamed enum label and a changed composite reach the rows that hold them', async () => {
  const mirror = await Mirror.running(`
    CREATE TYPE tier AS ENUM ('low'); CREATE TYPE pair AS (a int);
    CREATE TABLE tiers (id int PRIMARY KEY, t tier[]); INSERT INTO tiers VALUES (1, '{low}');
    CREATE TABLE pairs (id int PRIMARY KEY, p pair); INSERT INTO pairs VALUES (1, ROW(1))`);
  await mirror.run("ALTER TYPE tier ADD VALUE 'high'", "INSERT INTO tiers VALUES (2, '{high}')");
  await mirror.caughtUp();
  expect(mirror.recopied()).toEqual([]);
  await mirror.run("ALTER TYPE tier RENAME VALUE 'low' TO 'basic'", 'ALTER TYPE pair ADD ATTRIBUTE b int');
  await mirror.caughtUp();
  expect((await mirror.rows('tiers')).map((row) => row.t)).toEqual([['basic'], ['high']]);
  expect(await mirror.rows('pairs')).toEqual([{ id: 1, p: '(1,)' }]);
});

test('format version 3 shows a new default on old rows without a copy', async () => {
  const mirror = await Mirror.running('CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1), (2)', {
    format_version: 3,
  });
  await mirror.run(
    "INSERT INTO t VALUES (3); ALTER TABLE t ADD plan text NOT NULL DEFAULT 'it''s, \"basic\"'",
  );
  await mirror.run("UPDATE t SET plan = 'gold' WHERE id = 2");
  await mirror.expectEqual('t');
  expect(mirror.recopied()).toEqual([]);
});

test('a changelog keeps every value through renames, drops and retypes', async () => {
  const mirror = await Mirror.create('CREATE TABLE t (id int PRIMARY KEY, gone text, qty int)', {
    mode: 'changelog',
  });
  await mirror.once();
  await mirror.run(
    "INSERT INTO t VALUES (1, 'last words', 2)",
    'ALTER TABLE t DROP gone; ALTER TABLE t RENAME qty TO amount; ALTER TABLE t ALTER amount TYPE bigint',
    'UPDATE t SET amount = 5000000000',
    'TRUNCATE t',
  );
  await mirror.once();
  const rows = (await mirror.rows('t')).sort((a, b) => Number(a._commit_lsn) - Number(b._commit_lsn));
  expect(rows.map(({ _op, gone, amount }) => [_op, gone, amount])).toEqual([
    ['insert', 'last words', '2'],
    ['update', null, '5000000000'],
    ['truncate', null, null],
  ]);
});

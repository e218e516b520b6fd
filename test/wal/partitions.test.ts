import { expect, test } from 'vitest';
import { runCliOk } from '../support/cli.js';
import { expectMirrored } from '../support/lake.js';
import { costOf } from './costs.js';
import { Mirror } from './mirror.js';

const PARTITIONED = {
  ranged: `PARTITION BY RANGE (k); CREATE TABLE $t_a PARTITION OF $t FOR VALUES FROM (0) TO (2);
           CREATE TABLE $t_b PARTITION OF $t FOR VALUES FROM (2) TO (9)`,
  listed: `PARTITION BY LIST (k); CREATE TABLE $t_a PARTITION OF $t FOR VALUES IN (0, 1); CREATE TABLE $t_b PARTITION OF $t DEFAULT`,
  defaulted: `PARTITION BY LIST (k); CREATE TABLE $t_b PARTITION OF $t FOR VALUES IN (0, 1); CREATE TABLE $t_a PARTITION OF $t DEFAULT`,
  hashed: `PARTITION BY HASH (k); CREATE TABLE $t_a PARTITION OF $t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
           CREATE TABLE $t_b PARTITION OF $t FOR VALUES WITH (MODULUS 2, REMAINDER 1)`,
  nested: `PARTITION BY LIST (k); CREATE TABLE $t_b PARTITION OF $t DEFAULT;
           CREATE TABLE $t_a PARTITION OF $t FOR VALUES IN (0, 1) PARTITION BY RANGE (id);
           CREATE TABLE $t_a1 PARTITION OF $t_a FOR VALUES FROM (0) TO (50); CREATE TABLE $t_a2 PARTITION OF $t_a DEFAULT`,
};

const lakeTables = (mirror: Mirror) =>
  mirror.db.value('SELECT array_agg(table_name::text ORDER BY table_name) FROM tide.iceberg_tables');

test('a partition that is truncated, detached or dropped costs no read, also after a compaction', async () => {
  const removals = {
    truncated: 'TRUNCATE $t_a',
    detached: 'ALTER TABLE $t DETACH PARTITION $t_a',
    dropped: 'DROP TABLE $t_a',
  };
  const cases = Object.entries(PARTITIONED).flatMap(([kind, partitions]) =>
    Object.entries(removals).map(([how, removal]) => ({ name: `${kind}_${how}`, partitions, removal })),
  );
  const each = (sql: (of: (typeof cases)[number]) => string) =>
    cases.map((of) => sql(of).replaceAll('$t', of.name));
  const names = cases.map(({ name }) => name);
  const mirror = await Mirror.create(
    each(
      ({ partitions }) => `CREATE TABLE $t (id int, k int, v text, PRIMARY KEY (id, k)) ${partitions};
                           INSERT INTO $t SELECT i, i % 4, 'copied' FROM generate_series(1, 100) i;`,
    ).join(''),
  );
  await mirror.once();
  await costOf(mirror, [], ...each(() => "UPDATE $t SET k = 3 - k, v = 'moved' WHERE id % 5 = 0"));
  await runCliOk(['maintain'], { db: mirror.db });
  expect((await mirror.metadata(names[0])).snapshots.at(-1).summary['total-data-files']).toBe('1');

  const { read } = await costOf(
    mirror,
    [],
    ...each(({ removal }) => `UPDATE $t SET k = 3 - k, v = 'before' WHERE id % 7 = 0; ${removal}`),
    ...each(({ name }) =>
      name.endsWith('truncated') ? 'INSERT INTO $t VALUES (200, 0), (201, 1), (202, 2), (203, 3)' : '',
    ),
    ...each(() => "UPDATE $t SET v = 'after' WHERE id % 3 = 0"),
  );
  expect(read).toEqual({});
  await mirror.expectEqual(...names);
  await mirror.once();
  expect(await lakeTables(mirror)).toEqual(names.toSorted());
});

test('an attached or swapped partition costs its own rows, and only those that differ are written', async () => {
  const mirror = await Mirror.create(
    `
    CREATE TABLE t (id int, k int, v text, PRIMARY KEY (id, k)) PARTITION BY LIST (k);
    CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1); CREATE TABLE rest PARTITION OF t DEFAULT;
    INSERT INTO t SELECT i, 1 + i % 2 * 8, 'old' FROM generate_series(1, 200) i`,
    {},
    { tables: ['t'] },
  );
  await mirror.once();
  const attached = await costOf(
    mirror,
    ['t'],
    `CREATE TABLE t2 (gone int, v text, k int NOT NULL, id int NOT NULL); ALTER TABLE t2 DROP gone;
     INSERT INTO t2 SELECT 'new', 2, i FROM generate_series(1, 30) i; ALTER TABLE t ATTACH PARTITION t2 FOR VALUES IN (2)`,
  );
  expect(attached).toEqual({ read: { t2: 30 }, written: { t: 30 } });

  const swapped = await costOf(
    mirror,
    ['t'],
    `ALTER TABLE t DETACH PARTITION t1; UPDATE t1 SET v = 'edited' WHERE id <= 6; DELETE FROM t1 WHERE id = 8;
     ALTER TABLE t ATTACH PARTITION t1 FOR VALUES IN (1)`,
    "UPDATE t SET v = 'in another order' WHERE k = 2 AND id = 1",
  );
  expect(swapped).toEqual({ read: { t1: 99 }, written: { t: 4 } });
  await mirror.expectEqual('t');

  // As pg_partman does it. The stream has the deletes, and the same keys come back with the new partition's copy.
  await costOf(
    mirror,
    [],
    `CREATE TEMP TABLE moving AS SELECT * FROM rest; DELETE FROM rest;
     CREATE TABLE t9 PARTITION OF t FOR VALUES IN (9); INSERT INTO t SELECT * FROM moving`,
    "ALTER TABLE t RENAME v TO w; UPDATE t SET w = 'renamed' WHERE id < 4",
  );
  await mirror.expectEqual('t');
});

test('new partitions get their siblings’ identity, and no statement of the application fails', async () => {
  const mirror = await Mirror.create(
    `
    CREATE TABLE keyless (k int, v int) PARTITION BY LIST (k);
    CREATE TABLE keyless_1 PARTITION OF keyless FOR VALUES IN (1); ALTER TABLE keyless_1 REPLICA IDENTITY FULL;
    CREATE TABLE indexed (k int NOT NULL, v int NOT NULL, UNIQUE (k, v)) PARTITION BY LIST (k);
    CREATE TABLE indexed_1 PARTITION OF indexed FOR VALUES IN (1);
    ALTER TABLE indexed_1 REPLICA IDENTITY USING INDEX indexed_1_k_v_key;
    CREATE TABLE templated (k int, v int) PARTITION BY LIST (k);
    CREATE TABLE templated_1 PARTITION OF templated (PRIMARY KEY (v)) FOR VALUES IN (1);
    CREATE TABLE logged (LIKE keyless) PARTITION BY LIST (k);
    CREATE TABLE logged_1 PARTITION OF logged FOR VALUES IN (1); ALTER TABLE logged_1 REPLICA IDENTITY FULL`,
    { tables: { logged: { mode: 'changelog' } } },
  );
  const mirrors = ['keyless', 'indexed', 'templated'];
  const inEach = (sql: string) =>
    mirror.run(...[...mirrors, 'logged'].map((name) => sql.replaceAll('$t', name)));
  await mirror.once();
  await mirror.run('CREATE TABLE templated_2 PARTITION OF templated (PRIMARY KEY (v)) FOR VALUES IN (2)');
  await inEach('CREATE TABLE IF NOT EXISTS $t_2 PARTITION OF $t FOR VALUES IN (2)');
  await inEach('INSERT INTO $t VALUES (1, 1), (2, 1), (1, 2), (2, 2); UPDATE $t SET v = v + 10');
  mirror.start();
  await mirror.expectEqual(...mirrors);
  await inEach('UPDATE $t SET v = 0 WHERE k = 2 AND v = 11; DELETE FROM $t WHERE k = 1 AND v = 12');
  await mirror.expectEqual(...mirrors);
  expect(mirror.recopied()).toEqual([]);
  expect(
    await mirror.db.value(
      "SELECT json_object_agg(relname, relreplident) FROM pg_class WHERE relname ~ '^[a-z]+_2$'",
    ),
  ).toEqual({ keyless_2: 'f', indexed_2: 'i', templated_2: 'd', logged_2: 'f' });
  const events = (await mirror.rows('logged')).map(({ _op, k, v }) => `${_op} ${k} ${v}`);
  expect(events.filter((event) => event.includes(' 2 ')).sort()).toEqual([
    'read 2 11',
    'read 2 12',
    'update 2 0',
  ]);
  expect(events.filter((event) => event.includes(' 1 '))).toHaveLength(5);
});

test('with include_children, a parent holds what a SELECT from it shows', async () => {
  const mirror = await Mirror.running(
    `CREATE TABLE parent (id int PRIMARY KEY, v text); INSERT INTO parent VALUES (1, 'own');
     CREATE TABLE keyed (PRIMARY KEY (id)) INHERITS (parent); INSERT INTO keyed VALUES (1, 'keyed'), (2, 'keyed');
     CREATE TABLE reordered (secret text, v text, id int NOT NULL); ALTER TABLE reordered INHERIT parent;
     INSERT INTO reordered VALUES ('hush', 'twin', 1), ('hush', 'twin', 1);
     CREATE TABLE grandchild (PRIMARY KEY (id)) INHERITS (keyed); INSERT INTO grandchild VALUES (1, 'keyed')`,
    { include_children: true },
  );
  for (const change of [
    "UPDATE ONLY keyed SET v = 'changed' WHERE id = 1; DELETE FROM reordered WHERE ctid = '(0,1)'",
    "ALTER TABLE reordered ADD more text; UPDATE parent SET v = v || '!'; ALTER TABLE parent ADD note text; UPDATE parent SET note = v",
    "CREATE TABLE later (PRIMARY KEY (id)) INHERITS (parent); INSERT INTO later VALUES (1, 'later'); TRUNCATE ONLY keyed",
    "UPDATE reordered SET more = 'was its own'|ALTER TABLE parent ADD more text",
    'ALTER TABLE keyed NO INHERIT parent; DELETE FROM ONLY parent',
    'DROP TABLE later',
  ]) {
    await mirror.run(...change.split(/(?<!\|)\|(?!\|)/));
    await mirror.caughtUp();
    await expectMirrored(mirror.db, 'public.parent', { source: 'SELECT * FROM parent' });
  }
  expect(mirror.recopied()).toEqual([]);
  expect(await lakeTables(mirror)).toEqual(['parent']);
  expect((await runCliOk(['verify'], { db: mirror.db })).stdout).toContain('public.parent');
});

test('an append table takes the rows of new children, and keeps those of dropped ones', async () => {
  const mirror = await Mirror.running(
    `CREATE TABLE parent (id int, v text); CREATE TABLE a () INHERITS (parent); INSERT INTO a VALUES (1, 'a')`,
    { include_children: true, mode: 'append' },
  );
  await mirror.relay.stop();
  await mirror.run(
    "INSERT INTO a VALUES (2, 'last of a'); DROP TABLE a",
    "CREATE TABLE b (own int) INHERITS (parent); INSERT INTO b VALUES (1, 'a', 7)",
  );
  await mirror.once();
  await mirror.run("INSERT INTO b VALUES (3, 'b', 7)");
  await mirror.once();
  expect((await mirror.rows('parent')).map(({ id, v }) => `${id} ${v}`).sort()).toEqual([
    '1 a',
    '1 a',
    '2 last of a',
    '3 b',
  ]);
});

const keyless = (name: string, k: number) =>
  `CREATE TABLE ${name}${k} PARTITION OF ${name} FOR VALUES IN (${k}); ALTER TABLE ${name}${k} REPLICA IDENTITY FULL`;
const KEYLESS = `CREATE TABLE t (k int, v int) PARTITION BY LIST (k); ${keyless('t', 1)}; INSERT INTO t VALUES (1, 1)`;

async function eventsOf(mirror: Mirror, table: string) {
  const rows = await mirror.rows(table);
  rows.sort(
    (a, b) => Number(a._commit_lsn) - Number(b._commit_lsn) || Number(a._ordinal) - Number(b._ordinal),
  );
  return rows.map(({ _op, v }) => `${_op} ${v}`);
}

test('a partition that joins a copy is read with the columns that were added meanwhile', async () => {
  const mirror = await Mirror.create(KEYLESS);
  mirror.fault('stage-1 stall');
  await mirror.start().waitForOutput(/Reached stage-1/);
  await mirror.run(`ALTER TABLE t ADD late int; ${keyless('t', 2)}; INSERT INTO t VALUES (2, 2, 7)`);
  mirror.fault();
  await mirror.expectEqual('t');

  await mirror.relay.stop();
  await mirror.run(`${keyless('t', 3)}; INSERT INTO t VALUES (3, 3, 7)`);
  mirror.fault('stage-1 stall');
  await mirror.start().waitForOutput(/Reached stage-1/);
  await mirror.run(
    `ALTER TABLE t ADD later int DEFAULT 1; ${keyless('t', 4)}; INSERT INTO t VALUES (4, 4, 7, 8)`,
  );
  mirror.fault();
  await mirror.expectEqual('t');
});

test('after a kill, a dropped partition’s rows still go together with the changes before the drop', async () => {
  const mirror = await Mirror.create(`${KEYLESS}; ${keyless('t', 2)}`, { flush_interval_ms: 20 });
  await mirror.once();
  // The filler keeps the stream from reaching the drop before the first flush.
  await mirror.run(
    'CREATE TABLE filler AS SELECT generate_series(1, 300000)',
    'UPDATE t SET k = 2',
    'DROP TABLE t1, filler',
  );
  for (const step of ['before-commit', 'after-commit']) {
    mirror.fault(`${step} kill`);
    await mirror.start().exited;
  }
  await mirror.expectEqual('t');
});

test('a changelog tells of a truncation before the rows of a partition that came after it', async () => {
  const mirror = await Mirror.create(KEYLESS, { mode: 'changelog' });
  await mirror.once();
  await mirror.run('TRUNCATE t', keyless('t', 2), 'INSERT INTO t VALUES (2, 2)');
  await mirror.once();
  expect(await eventsOf(mirror, 't')).toEqual(['read 1', 'truncate null', 'read 2']);
});

test('a changelog that is dropped while it waits for a new partition keeps its last changes through a kill', async () => {
  const mirror = await Mirror.create(`${KEYLESS}; CREATE TABLE marker (id int PRIMARY KEY)`, {
    mode: 'changelog',
  });
  await mirror.once();
  await mirror.run(keyless('t', 2), 'INSERT INTO t VALUES (1, 3); INSERT INTO marker VALUES (1)');
  const writer = await mirror.db.connect();
  await writer.query('BEGIN; INSERT INTO t2 VALUES (2, 4)');
  const relay = mirror.start();
  await relay.waitFor(async () => (await mirror.rows('marker')).length > 0);
  mirror.fault('before-commit kill');
  await writer.query('DROP TABLE t; COMMIT');
  await relay.exited;
  await mirror.once();
  expect(await eventsOf(mirror, 't')).toEqual(['read 1', 'insert 3']);
});

test('a partition with another owner is followed, and costs a changelog none of its changes', async () => {
  const mirror = await Mirror.running(
    `${KEYLESS}; CREATE TABLE m (id int PRIMARY KEY) PARTITION BY RANGE (id);
     CREATE TABLE m1 PARTITION OF m DEFAULT; INSERT INTO m VALUES (1)`,
    { tables: { t: { mode: 'changelog' } } },
  );
  const { db } = mirror;
  await db.admin.query(
    `DROP TABLE m1; CREATE TABLE m2 PARTITION OF m DEFAULT; INSERT INTO m VALUES (1); ${keyless('t', 2)}`,
  );
  await mirror.statusBecomes('t', 'error');
  await mirror.relay.waitForOutput(/"table":"public.m".*"Copied"[^]*"table":"public.m".*"Copied"/);
  await mirror.run('INSERT INTO t VALUES (1, 2)');
  await db.admin.query(`ALTER TABLE m2 OWNER TO ${db.name}; ALTER TABLE t2 OWNER TO ${db.name}`);
  await mirror.relay.waitFor(() =>
    db.value("SELECT NOT EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = 'm'::regclass)"),
  );

  // The row must not have kept the partition that it was first read from.
  await mirror.run('DROP TABLE m2');
  await mirror.expectEqual('m');
  await mirror.statusBecomes('t', 'streaming');
  await mirror.caughtUp();
  expect(await eventsOf(mirror, 't')).toEqual(['read 1', 'insert 2']);
});

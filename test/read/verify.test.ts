import { expect, test } from 'vitest';
import { runCli, runCliOk } from '../support/cli.js';
import { LakeFixture } from './lake-fixture.js';

test('names the rows that differ, and --repair mends them without a running relay', async () => {
  const lake = await LakeFixture.create(`
    CREATE TABLE keyed (a int, b text, v text, n numeric, secret text, PRIMARY KEY (a, b));
    INSERT INTO keyed SELECT i, 'k', '', CASE WHEN i = 4 THEN 1e45 ELSE i END, 's' FROM generate_series(1, 6) i;
    CREATE TABLE keyless (v text);
    ALTER TABLE keyless REPLICA IDENTITY FULL;
    INSERT INTO keyless VALUES ('twice'), ('twice'), (NULL);
    CREATE TABLE sound (id int PRIMARY KEY)`);
  await lake.mirror({ tables: { keyed: { exclude_columns: ['secret'] } } });
  expect(await lake.verify()).toMatchObject({ code: 0, ok: true, byName: { 'public.keyed': { rows: 6 } } });

  await lake.tamper(
    'keyed',
    `SELECT * REPLACE (if(a = 1, NULL, v) AS v, if(a = 4, 0, n) AS n) FROM stored WHERE a <> 2
     UNION ALL FROM stored WHERE a = 3 UNION ALL SELECT * REPLACE (9 AS a) FROM stored WHERE a = 5`,
  );
  await lake.tamper('keyless', 'SELECT DISTINCT * FROM stored');
  const [report, text] = await Promise.all([lake.verify(), runCli(['verify', 'keyed'], lake)]);
  expect(report).toMatchObject({ code: 1, ok: false, byName: { 'public.sound': { status: 'equal' } } });
  expect(report.byName['public.keyed']).toMatchObject({
    missing: 1,
    extra: 2,
    changed: 2,
    differences: [
      { kind: 'changed', key: { a: '1', b: 'k' }, columns: [{ name: 'v', postgres: '', lake: null }] },
      { kind: 'missing', key: { a: '2', b: 'k' } },
      { kind: 'extra', key: { a: '3', b: 'k' } },
      { kind: 'changed', key: { a: '4', b: 'k' }, columns: [{ name: 'n' }] },
      { kind: 'extra', key: { a: '9', b: 'k' } },
    ],
  });
  expect(report.byName['public.keyless'].differences).toEqual([{ kind: 'missing', key: { v: 'twice' } }]);
  expect(text.stdout).toContain("a = 1, b = 'k': v is '' in Postgres and NULL in the lake");
  expect(text.stdout).not.toContain('keyless');

  const repaired = { status: 'equal', repaired: true };
  expect(await lake.verify('--repair')).toMatchObject({
    code: 0,
    byName: { 'public.keyed': repaired, 'public.keyless': repaired },
  });
  expect(await lake.query('SELECT count(*) AS n FROM public.keyless')).toEqual([{ n: 3 }]);
});

test('under writes it raises no false alarm, and still finds the wrong rows', async () => {
  const lake = await LakeFixture.create(`
    CREATE TABLE accounts (id int PRIMARY KEY, balance int);
    INSERT INTO accounts SELECT i, 0 FROM generate_series(1, 2000) i;
    CREATE TABLE queue (job int);
    ALTER TABLE queue REPLICA IDENTITY FULL;
    CREATE TABLE tampered (id int PRIMARY KEY, balance int);
    INSERT INTO tampered SELECT i, 0 FROM generate_series(1, 100) i`);
  await lake.mirror({ maintenance: 'external' });
  await lake.tamper(
    'tampered',
    'SELECT if(id = 60, 600, id) AS id, if(id = 50, 1, balance) AS balance FROM stored',
  );
  await lake.startRelay();

  let writing = true;
  const writer = (async () => {
    for (let step = 1; writing; step++) {
      await lake.db.query(`
        UPDATE accounts SET balance = balance + 1 WHERE id IN (1, ${2 + (step % 1000)});
        INSERT INTO accounts VALUES (${10000 + step}, 0);
        DELETE FROM accounts WHERE id = ${10000 + step - 20};
        INSERT INTO queue VALUES (${step});
        DELETE FROM queue WHERE job = ${step - 20};
        UPDATE tampered SET balance = balance + 1 WHERE id = 1`);
    }
  })();
  const { byName } = await lake.verify().finally(() => (writing = false));
  await writer;

  expect(byName['public.accounts']).toMatchObject({ status: 'equal', notes: [] });
  expect(byName['public.queue']).toMatchObject({ status: 'equal', notes: [] });
  expect(byName['public.tampered'].differences).toMatchObject([
    { kind: 'changed', key: { id: '50' } },
    { kind: 'missing', key: { id: '60' } },
    { kind: 'extra', key: { id: '600' } },
  ]);
  expect(await lake.verify('--repair')).toMatchObject({
    code: 0,
    byName: { 'public.tampered': { repaired: true } },
  });
});

test('append tables and outboxes may hold more than Postgres, but never less', async () => {
  const lake = await LakeFixture.create(`
    CREATE TABLE archive (id int PRIMARY KEY, v text);
    INSERT INTO archive VALUES (1, 'a'), (2, 'b');
    CREATE TABLE history (id int PRIMARY KEY)`);
  await lake.mirror({ tables: { archive: { mode: 'append' }, history: { mode: 'changelog' } } });
  await lake.db.query(`
    DELETE FROM archive WHERE id = 1;
    UPDATE archive SET v = 'updated';
    SELECT tide.outbox_create(name), tide.relay_set_outbox(name, name, 'iceberg', '${JSON.stringify({ warehouse: lake.warehouse })}')
    FROM unnest('{events,quiet}'::text[]) name;
    SELECT tide.outbox_publish('events', jsonb_build_object('n', i)) FROM generate_series(1, 3) i`);
  await lake.deliver();
  await lake.db.query('DELETE FROM tide.tide_outbox_messages WHERE id = 1');
  expect(await lake.verify()).toMatchObject({
    code: 0,
    byName: {
      'public.archive': {
        status: 'equal',
        rows: 1,
        notes: [expect.stringContaining('other values in the lake: 1')],
      },
      'public.history': { status: 'equal', rows: 0 },
      events: { status: 'equal', rows: 2 },
      quiet: { status: 'equal', rows: 0 },
    },
  });

  await lake.db.query("INSERT INTO archive VALUES (3, 'c'); CREATE TABLE newcomer (id int PRIMARY KEY)");
  await lake.tamper('events', 'FROM stored UNION ALL FROM stored WHERE outbox_id = 2');
  expect(await lake.verify()).toMatchObject({
    code: 1,
    byName: {
      'public.archive': { differences: [{ kind: 'missing', key: { id: '3' } }] },
      'public.newcomer': {
        status: 'different',
        notes: [expect.stringContaining('no copy'), expect.stringContaining('No relay')],
      },
      events: { differences: [{ kind: 'extra', key: { outbox_id: '2' } }] },
    },
  });
  await lake.db.query("SELECT tide.relay_disable('mirror')");
  expect(await lake.verify('archive', '--repair')).toMatchObject({
    code: 1,
    tables: [{ remedy: expect.stringContaining("tide.relay_enable('mirror')") }],
  });
  expect(await lake.verify('nonesuch')).toMatchObject({
    code: 1,
    error: { message: 'No pipeline replicates "nonesuch".' },
  });
});

test("follows the row filter and column list of the user's publication", async () => {
  const lake = await LakeFixture.create(`
    CREATE TABLE people (id int PRIMARY KEY, name text, salary int);
    INSERT INTO people SELECT i, 'n', i FROM generate_series(1, 10) i`);
  // Postgres 14 has neither.
  const narrowed = await lake.db.value("SELECT current_setting('server_version_num')::int >= 150000");
  await lake.db.query(
    `CREATE PUBLICATION own FOR TABLE people ${narrowed ? '(id, name) WHERE (id > 7)' : ''}`,
  );
  await lake.mirror({ publication: 'own' });
  expect(await lake.verify()).toMatchObject({
    code: 0,
    tables: [{ status: 'equal', rows: narrowed ? 3 : 10 }],
  });
});

test('warns of INHERITS children whose rows no table holds', async () => {
  const lake = await LakeFixture.create(`
    CREATE TABLE parent (id int PRIMARY KEY); CREATE SCHEMA chunks;
    CREATE TABLE chunks.child () INHERITS (parent); INSERT INTO chunks.child VALUES (1)`);
  await runCliOk(['mirror', 'parent', '--once', '--warehouse', lake.warehouse], lake);
  const { stdout } = await runCliOk(['verify'], lake);
  expect(stdout).toContain('Warning: The lake lacks the rows of chunks.child');
  expect(stdout).toContain('See the warnings for 1 table.');
});

import { expect, test } from 'vitest';
import { runCli } from '../support/cli.js';
import { LakeFixture } from './lake-fixture.js';
import { altered, twice, without } from './tamper.js';

const FORMATS = { changelog: { mode: 'changelog' }, debezium: { wire_format: 'debezium' } };
type Format = keyof typeof FORMATS;

const forEach = (tables: string[], statements: string) =>
  tables.map((table) => statements.replaceAll('$t', table)).join(';');

/** Picks out the events of a row by its id, and alters `v` in them. */
const EVENTS = {
  changelog: {
    of: (op: string, id: number) => `_op = '${op}' AND id = ${id}`,
    alter: (condition: string) => altered(condition, 'v', "'forged'"),
  },
  debezium: {
    of: (op: string, id: number) =>
      `op = '${op === 'insert' ? 'c' : op[0]}' AND (coalesce(after, before) ->> 'id') = '${id}'`,
    alter: (condition: string) =>
      altered(condition, 'after', `regexp_replace(after, '"v":"[^"]*"', '"v":"forged"')`),
  },
};

test.each(Object.keys(FORMATS) as Format[])(
  'finds a lost, a doubled and an altered event: %s',
  async (format) => {
    const { of, alter } = EVENTS[format];
    const faults = {
      sound: 'FROM stored',
      lost_update: without(of('update', 1)),
      lost_delete: without(of('delete', 2)),
      lost_insert: without(of('insert', 5)),
      doubled_update: twice(of('update', 1)),
      doubled_read: twice(of('read', 3)),
      altered: alter(of('update', 1)),
    };
    const [keyed, keyless] = ['keyed', 'keyless'].map((kind) =>
      Object.keys(faults).map((name) => `${kind}_${name}`),
    );
    const tables = [...keyed!, ...keyless!];
    const lake = await LakeFixture.create(`
    ${forEach(keyed!, 'CREATE TABLE $t (id int PRIMARY KEY, v text)')};
    ${forEach(keyless!, 'CREATE TABLE $t (id int, v text); ALTER TABLE $t REPLICA IDENTITY FULL')};
    ${forEach(tables, "INSERT INTO $t SELECT i, 'old' FROM generate_series(1, 4) i")}`);
    await lake.mirror({ ...FORMATS[format], maintenance: 'external' });
    await lake.db.query(
      forEach(
        tables,
        `UPDATE $t SET v = 'new' WHERE id = 1; DELETE FROM $t WHERE id = 2;
       INSERT INTO $t VALUES (5, 'first'); UPDATE $t SET v = 'second' WHERE id = 5`,
      ),
    );
    await lake.deliver();
    for (const kind of ['keyed', 'keyless'])
      for (const [name, query] of Object.entries(faults)) await lake.tamper(`${kind}_${name}`, query);

    const { code, byName } = await lake.verify();
    const found = Object.fromEntries(
      tables.map((table) => {
        const { status, missing, extra, changed, events } = byName[`public.${table}`];
        const counts = Object.entries({
          missing,
          extra,
          changed,
          doubled: events?.doubled,
          lost: events?.lost,
        });
        return [
          table,
          [status, ...counts.filter(([, count]) => count).map(([what, count]) => `${count} ${what}`)].join(
            ', ',
          ),
        ];
      }),
    );
    expect(code).toBe(1);
    expect(found, JSON.stringify(byName['public.keyed_sound'])).toEqual({
      keyed_sound: 'equal',
      keyed_lost_update: 'different, 1 changed',
      keyed_lost_delete: 'different, 1 extra',
      keyed_lost_insert: 'different, 1 lost',
      keyed_doubled_update: 'different, 1 doubled',
      keyed_doubled_read: 'different, 1 doubled',
      keyed_altered: 'different, 1 changed',
      keyless_sound: 'equal',
      keyless_lost_update: 'different, 1 missing, 1 extra',
      keyless_lost_delete: 'different, 1 extra',
      keyless_lost_insert: 'different, 1 lost',
      keyless_doubled_update: 'different, 1 doubled',
      keyless_doubled_read: 'different, 1 extra',
      keyless_altered: 'different, 1 missing, 1 extra',
    });
    expect(byName['public.keyed_altered'].differences).toEqual([
      { kind: 'changed', key: { id: '1' }, columns: [{ name: 'v', postgres: 'new', lake: 'forged' }] },
    ]);

    // A repair leaves a log as it is, and the copy that it names mends the log's end.
    const count = () => lake.query('SELECT count(*) AS n FROM public.keyed_doubled_update');
    const before = await count();
    const { stdout } = await runCli(['verify', 'keyed_doubled_update', '--repair'], lake);
    expect(stdout).toMatch(
      /4 rows, 9 events replayed, 1 doubled\n +id = 1: the update at commit LSN \d+ is repeated/,
    );
    expect(stdout).toContain('Not checked: The values in deletes and in replaced events');
    expect(await count()).toEqual(before);
    await lake.db.query(/SELECT tide\.relay_resync.*;/.exec(stdout)![0]);
    await lake.deliver();
    expect(await lake.verify('keyed_doubled_update')).toMatchObject({
      code: 0,
      tables: [{ status: 'equal', unchecked: ['Events before the last copy: 9.'] }],
    });
  },
);

test.each(Object.keys(FORMATS) as Format[])(
  'follows truncations, key changes, TOAST and DDL: %s',
  async (format) => {
    const large = (letter: string) => `repeat('${letter}', 9000) || id`;
    const toasted = ['toasted', 'whole', 'spoiled'];
    const lake = await LakeFixture.create(`
    ${forEach(
      toasted,
      `CREATE TABLE $t (id int PRIMARY KEY, v text, big text); ALTER TABLE $t ALTER big SET STORAGE EXTERNAL;
       INSERT INTO $t SELECT id, 'old', ${large('a')} FROM generate_series(1, 4) id`,
    )};
    ALTER TABLE whole REPLICA IDENTITY FULL;
    CREATE TABLE truncated (id int PRIMARY KEY);
    CREATE TABLE migrated (id int PRIMARY KEY, v text, gone int, n int, odd numeric);
    CREATE TABLE rekeyed (id int PRIMARY KEY, other int);
    CREATE TABLE bag (id int, v text);
    ALTER TABLE bag REPLICA IDENTITY FULL;
    CREATE TABLE typed (a uuid, b timestamptz, f float8, r real, n numeric(9, 2), odd numeric, l int[], j jsonb,
      y bytea, d date, o bool, i interval, m money, PRIMARY KEY (a, b));
    CREATE TABLE typed_bag (LIKE typed);
    ALTER TABLE typed_bag REPLICA IDENTITY FULL;
    ${forEach(
      ['typed', 'typed_bag'],
      `INSERT INTO $t SELECT md5(i::text)::uuid, now(), 1e20 / i, 0.1, 1.5, 'NaN', '{1,NULL}', '{"a": 1.10}',
         '\\x00ff', 'infinity', true, '1 day', 3 FROM generate_series(1, 3) i`,
    )};
    INSERT INTO truncated VALUES (1), (2);
    INSERT INTO rekeyed VALUES (1, 1), (2, 2);
    INSERT INTO migrated SELECT i, 'old', 0, i, 1e45 FROM generate_series(1, 3) i;
    INSERT INTO bag VALUES (1, 'a'), (1, 'a'), (NULL, NULL)`);
    await lake.mirror({ ...FORMATS[format], maintenance: 'external' });
    await lake.db.query(`
    ${forEach(
      toasted,
      `UPDATE $t SET v = 'new' WHERE id = 1;
       UPDATE $t SET big = ${large('b')} WHERE id = 2; UPDATE $t SET v = 'new' WHERE id = 2;
       DELETE FROM $t WHERE id = 4; UPDATE $t SET id = 30 WHERE id = 3; UPDATE $t SET id = 4 WHERE id = 30;
       UPDATE $t SET v = 'moved' WHERE id = 4`,
    )};
    ${forEach(['typed', 'typed_bag'], "UPDATE $t SET b = b + '1 s', o = NULL; DELETE FROM $t WHERE f = 1e20")};
    INSERT INTO truncated VALUES (3); TRUNCATE truncated; INSERT INTO truncated VALUES (2), (4);
    UPDATE migrated SET id = 30 WHERE id = 3;
    DELETE FROM rekeyed WHERE id = 1;
    UPDATE bag SET id = 2 WHERE id IS NULL;
    DELETE FROM bag WHERE ctid = (SELECT min(ctid) FROM bag WHERE id = 1)`);
    await lake.deliver();
    await lake.db.query(`
    ALTER TABLE migrated DROP gone, ADD plain text, ADD filled int DEFAULT 7, ALTER n TYPE bigint;
    ALTER TABLE migrated RENAME v TO renamed;
    ALTER TABLE migrated RENAME odd TO odder;
    UPDATE migrated SET plain = 'set' WHERE id = 1;
    ALTER TABLE rekeyed RENAME id TO former;
    ALTER TABLE rekeyed DROP CONSTRAINT rekeyed_pkey, ADD PRIMARY KEY (other);
    ALTER TABLE bag ADD filled int DEFAULT 7;
    UPDATE bag SET v = 'b' WHERE id = 1`);
    await lake.deliver();
    const forgery = `replace(${format === 'changelog' ? 'big' : 'after'}, 'a3', 'a0')`;
    await lake.tamper(
      'spoiled',
      altered(EVENTS[format].of('read', 3), format === 'changelog' ? 'big' : 'after', forgery),
    );

    const { byName } = await lake.verify();
    const exact = { status: 'equal', unchecked: [expect.stringContaining('replaced events')] };
    expect(byName).toMatchObject({
      'public.toasted': exact,
      'public.whole': exact,
      'public.truncated': exact,
      'public.typed': exact,
      'public.typed_bag': exact,
      // The value was last sent in the copy, two keys ago.
      'public.spoiled': { differences: [{ kind: 'changed', key: { id: '4' }, columns: [{ name: 'big' }] }] },
      'public.migrated': { status: 'equal' },
      'public.bag': {
        status: 'equal',
        unchecked: expect.arrayContaining([expect.stringContaining('column filled')]),
      },
      'public.rekeyed': { status: 'skipped', notes: [expect.stringContaining('present key')] },
    });
    const unknown = byName['public.migrated'].unchecked.flatMap(
      (text: string) => /^Values of (\w+).*: 2\./.exec(text)?.[1] ?? [],
    );
    // A changelog's column is renamed in place, while older Debezium records keep the name of their time.
    expect(unknown).toEqual(format === 'changelog' ? ['filled'] : ['renamed', 'odder', 'filled']);
  },
);

test('under writes a log raises no false alarm, and its faults are still found', async () => {
  const tables = [
    'changelog_keyed',
    'changelog_bag',
    'debezium_keyed',
    'debezium_bag',
    'debezium_append',
    'tampered',
  ];
  const bags = tables.filter((table) => table.endsWith('bag'));
  const lake = await LakeFixture.create(`
    ${forEach(tables, 'CREATE TABLE $t (id int PRIMARY KEY, n int); INSERT INTO $t SELECT generate_series(1, 200), 0')};
    ${forEach(bags, 'ALTER TABLE $t REPLICA IDENTITY FULL, DROP CONSTRAINT $t_pkey')}`);
  await lake.mirror({
    maintenance: 'external',
    mode: 'changelog',
    tables: {
      debezium_keyed: FORMATS.debezium,
      debezium_bag: FORMATS.debezium,
      debezium_append: { ...FORMATS.debezium, mode: 'append' },
    },
  });
  await lake.tamper('tampered', altered('id = 150', 'id', '-1'));
  await lake.startRelay();

  let writing = true;
  const writer = (async () => {
    for (let step = 1; writing; step++) {
      const statements = `UPDATE $t SET n = n + 1 WHERE id IN (1, ${2 + (step % 100)});
        INSERT INTO $t VALUES (${1000 + step}, 0); DELETE FROM $t WHERE id = ${1000 + step - 20}`;
      await lake.db.query(`${forEach(tables, statements)}; SELECT pg_sleep(0.02)`);
    }
  })();
  const { byName } = await lake.verify().finally(() => (writing = false));
  await writer;

  for (const table of tables.slice(0, -1))
    expect(byName[`public.${table}`], table).toMatchObject({ status: 'equal' });
  expect(byName['public.tampered'].differences).toEqual([
    { kind: 'extra', key: { id: '-1' } },
    { kind: 'missing', key: { id: '150' } },
  ]);
});

import { beforeAll, expect, test } from 'vitest';
import { Connections } from '../../src/postgres/connections.js';
import { advisoryLocks, installedDatabase, ownerPids, saveOutbox, statusOf } from '../relay/outboxes.js';
import { defer, tempDir } from '../support/cleanup.js';
import { runCli, runCliOk, startCli } from '../support/cli.js';
import type { Cluster } from '../support/cluster.js';
import { postgresCatalog, pyiceberg } from '../support/outside/readers.js';
import { startPgBouncer } from '../support/pgbouncer.js';
import { Login, startCluster } from '../support/postgres.js';
import { eventually } from '../support/wait-for.js';

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster();
});

test('refuses transaction and statement pooling, leaving no lock and no setting behind', async () => {
  const db = await installedDatabase({ cluster });
  await saveOutbox(db, 'events');
  const modes = {
    one: 'pool_mode=transaction pool_size=1',
    five: 'pool_mode=transaction pool_size=5',
    statements: 'pool_mode=statement',
  };
  const pooler = await startPgBouncer(db, modes);
  for (const [entry, settings] of Object.entries(modes)) {
    const pooled = { url: pooler.urlOf(entry) };
    for (const { code, stderr } of await Promise.all([1, 2].map(() => runCli(['run'], { db: pooled })))) {
      expect(stderr).toMatch(new RegExp(`${/=(\w+)/.exec(settings)![1]} pooling[^]*pool_mode=session`));
      expect(code).toBe(1);
    }
    const application = new Login(pooled.url.replace('sslmode=require', 'sslmode=no-verify'));
    expect(await application.value('SHOW search_path')).toBe('"$user", public');
  }
  expect(await advisoryLocks(db)).toBe(0);
});

test("a role's timeouts end no session behind the pooler", async () => {
  const db = await installedDatabase({ cluster });
  const pooler = await startPgBouncer(db);
  const timeouts = await db.rows(
    "SELECT name FROM pg_settings WHERE name ~ '^(transaction|idle_.*session|statement)_timeout$'",
  );
  for (const { name } of timeouts) await db.admin.query(`ALTER ROLE ${db.name} SET ${name} = '1s'`);
  const connections = new Connections({ url: pooler.url });
  defer(() => connections.close());
  const main = await connections.main();
  await connections.session((client) => client.query('BEGIN; SELECT pg_sleep(1.5); COMMIT'));
  expect((await main.query('SELECT 1')).rowCount).toBe(1);
});

test('serves 50 outboxes and two table pipelines on a session pool of two', async () => {
  const db = await installedDatabase({ cluster });
  const pooler = await startPgBouncer(db, { two: 'pool_mode=session pool_size=2' });
  const outboxes = await Promise.all(Array.from({ length: 50 }, (_, i) => saveOutbox(db, `outbox${i}`)));
  const tables = ['orders', 'items'];
  for (const table of tables) {
    await db.query(`CREATE TABLE ${table} AS SELECT id, 'old' AS note FROM generate_series(1, 100) id`);
    await db.query(`ALTER TABLE ${table} ADD PRIMARY KEY (id)`);
    await db.query('SELECT tide.relay_set_tables($1, ARRAY[$1], $2)', [
      table,
      { warehouse: tempDir(), flush_interval_ms: 100 },
    ]);
  }
  const relay = startCli(['run', '--max-connections', '2'], { db: { url: pooler.urlOf('two') } });
  const caughtUp = async () => {
    for (const table of tables)
      await relay.waitFor(() => db.value("SELECT tide.relay_wait($1, '10s')", [table]));
  };
  await caughtUp();
  await Promise.all(outboxes.map((outbox, n) => outbox.publish(n)));
  for (const table of tables)
    await db.query(`UPDATE ${table} SET note = 'new' WHERE id < 9; DELETE FROM ${table} WHERE id > 90`);
  await caughtUp();
  await eventually(() =>
    expect(outboxes.map((outbox) => outbox.delivered())).toEqual(outboxes.map((_, n) => [n])),
  );
  for (const table of tables) {
    await pyiceberg.expectEqual({ catalog: postgresCatalog(db), name: ['public', table] }, db, table);
  }
  expect(relay.logs().filter(({ level }) => level === 'error')).toEqual([]);
  const changes = [...pooler.log().matchAll(/ C-\w+: two\/.* (login attempt|closing because)/g)];
  let open = 0;
  expect(Math.max(...changes.map(([, event]) => (open += event === 'login attempt' ? 1 : -1)))).toBe(2);
});

test('three replicas hand both kinds of pipeline on through kills, ended backends and a pooler restart', async () => {
  const db = await installedDatabase({ cluster });
  const pooler = await startPgBouncer(db);
  const events = await saveOutbox(db, 'events');
  await db.query('CREATE TABLE orders (id int PRIMARY KEY)');
  await db.query("SELECT tide.relay_set_tables('orders', '{orders}', $1)", [
    { warehouse: tempDir(), flush_interval_ms: 100 },
  ]);
  const relays = [1, 2, 3].map(() => startCli(['run', '--max-connections', '3'], { db: pooler }));
  const explain = () => relays.map((relay) => relay.output).join('\n');
  const faults = [
    () => Promise.resolve(),
    async () => {
      const owner = (await ownerPids(db)).orders;
      await relays.find((relay) => relay.pid === owner)!.kill();
    },
    () =>
      db.query("SELECT pg_terminate_backend(backend_pid) FROM tide.relay_leases WHERE pipeline = 'events'"),
    () => pooler.restart(),
  ];
  const expected: number[] = [];
  for (const fault of faults) {
    await events.publish(expected.length);
    await db.query('INSERT INTO orders VALUES ($1)', [expected.length]);
    expected.push(expected.length);
    await fault();
    await eventually(
      async () => expect(await db.value("SELECT tide.relay_wait('orders', '10s')")).toBe(true),
      { explain },
    );
    await eventually(() => expect(events.delivered()).toEqual(expected), { explain });
  }
  await pyiceberg.expectEqual({ catalog: postgresCatalog(db), name: ['public', 'orders'] }, db, 'orders');
  expect(await statusOf(db, 'orders')).toMatchObject({ transport: 'sql' });
  await eventually(async () => expect(await advisoryLocks(db)).toBe(2));
});

test('streams past the pooler with --replication-url, and says so when the stream needs it', async () => {
  const db = await installedDatabase({ cluster });
  const pooler = await startPgBouncer(db);
  await db.query('CREATE TABLE orders (id int PRIMARY KEY); INSERT INTO orders VALUES (1)');
  const args = ['mirror', '--once', '--warehouse', tempDir(), '--set', 'transport=stream'];
  expect(await runCli(args, { db: pooler })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('--replication-url'),
  });
  await db.query('INSERT INTO orders VALUES (2)');
  await runCliOk([...args, '--replication-url', db.url], { db: pooler });
  expect(await statusOf(db, 'mirror')).toMatchObject({ transport: 'stream' });
  await pyiceberg.expectEqual({ catalog: postgresCatalog(db), name: ['public', 'orders'] }, db, 'orders');
});

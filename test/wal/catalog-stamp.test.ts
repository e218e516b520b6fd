import { expect, test } from 'vitest';
import { describeQuery, stampQuery } from '../../src/sources/wal/schema/describe-query.js';
import { type CatalogPoll, describe } from '../../src/sources/wal/schema/describe.js';
import { createDatabase } from '../support/postgres.js';

test('the stamp covers every catalog that the description reads', () => {
  const wanted = { bytes: false, lsn: true, pauses: true, timescale: true };
  const [stamp, query] = [stampQuery(180000, wanted), describeQuery(180000, wanted)];
  const catalogsIn = (sql: string) =>
    new Set(sql.match(/(?<=(FROM|JOIN) )(pg_|_?timescaledb|tide\.)[\w.]+/g));
  expect(catalogsIn(query).size).toBeGreaterThan(15);
  expect([...catalogsIn(query)].filter((catalog) => !catalogsIn(stamp).has(catalog))).toEqual([]);
});

test('a poll describes the catalogs only if they have changed, and misses no change', async () => {
  const db = await createDatabase();
  const [author, group] = [await db.createRole(), await db.createRole()];
  await db.query(
    `CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE t (id int PRIMARY KEY, m mood); CREATE TABLE child (LIKE t);
     CREATE PUBLICATION pub; ALTER TABLE t ENABLE ROW LEVEL SECURITY; GRANT SELECT (m) ON t TO ${group.name}`,
  );
  const request = {
    serverVersion: Number(await db.value('SHOW server_version_num')),
    encoding: undefined,
    patterns: [{ schema: 'public' }],
    oids: [],
    publications: ['pub'],
    author: author.name,
    pausesOf: undefined,
  };
  const settled = (poll: CatalogPoll) => ({ ...poll, stamp: { ...poll.stamp, isSettled: true } });
  let poll = await describe(db, request);
  expect(poll.stamp.isSettled).toBe(false);

  // Other tests create roles, which all databases share, so one snapshot must serve both polls.
  const client = await db.connect();
  await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
  const first = settled(await describe(client, request));
  expect((await describe(client, request, first)).stamp).toBe(first.stamp);
  expect((await describe(client, { ...request, author: group.name }, first)).digest).not.toBe(first.digest);
  await client.query('ROLLBACK');

  for (const change of [
    "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'",
    `GRANT SELECT (id) ON t TO ${author.name}`,
    `GRANT ${group.name} TO ${author.name}`,
    `ALTER ROLE ${author.name} BYPASSRLS`,
    'ALTER PUBLICATION pub ADD TABLE t',
    "ALTER PUBLICATION pub SET (publish = 'insert')",
    'ALTER PUBLICATION pub DROP TABLE t',
    'ALTER TABLE child INHERIT t',
    'ALTER EXTENSION plpgsql ADD TABLE child',
    'REVOKE USAGE ON SCHEMA public FROM PUBLIC',
    'TRUNCATE t',
  ]) {
    await db.admin.query(change);
    const next = await describe(db, request, settled(poll));
    expect(next.digest, change).not.toBe(poll.digest);
    poll = next;
  }
});

import { expect, test } from 'vitest';
import { runCli } from '../support/cli.js';
import { expectMirrored } from '../support/lake.js';
import { Mirror } from './mirror.js';

// Postgres 14 has no row filters.
const FILTER = process.env.TEST_POSTGRES_VERSION === '14' ? '' : 'WHERE (id > 0)';

test('a locked table holds up no other, and is copied with its row filter once it is free', async () => {
  const mirror = await Mirror.create(
    `CREATE TABLE free (id int PRIMARY KEY); CREATE TABLE pair (a int, b int);
     CREATE TABLE filtered (id int PRIMARY KEY); INSERT INTO filtered VALUES (-1), (1);
     CREATE TABLE parted (id int PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF parted DEFAULT;
     CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child () INHERITS (parent);
     CREATE DOMAIN pairs AS pair[]; ALTER TABLE parent ADD p pair DEFAULT '(1,2)', ADD ps pairs DEFAULT '{"(1,2)"}';
     ALTER TABLE parted ADD p pair DEFAULT '(1,2)'; INSERT INTO parted VALUES (1); INSERT INTO parent VALUES (1);
     CREATE PUBLICATION theirs FOR TABLE free, filtered ${FILTER}, parted ${FILTER}, ONLY parent
       WITH (publish_via_partition_root)`,
    { publication: 'theirs' },
  );
  await mirror.once();
  const migration = await mirror.db.connect();
  await migration.query('BEGIN; LOCK filtered, parted, parent, pair');

  await mirror.run('INSERT INTO free VALUES (1)');
  await mirror.once();
  await mirror.expectEqual('free');
  expect((await runCli(['doctor'], { db: mirror.db })).stdout).toMatch(/\d of 4 can be replicated/);

  await mirror.run("SELECT tide.relay_resync('p', 'filtered')");
  mirror.start();
  await mirror.relay.waitForOutput(/Copying the table again/);
  await migration.query('ROLLBACK');
  await mirror.relay.waitForOutput(/"Copied"/);
  await expectMirrored(mirror.db, 'public.filtered', { source: `SELECT * FROM filtered ${FILTER}` });
  await mirror.expectEqual('parted');
});

import { expect, test } from 'vitest';
import { lakeRows } from '../support/lake.js';
import { Mirror } from './mirror.js';

async function mirrorWithRenamedExclusion() {
  const mirror = await Mirror.create(
    "CREATE TABLE t (id int PRIMARY KEY, email text); INSERT INTO t VALUES (1, 'hush')",
    { exclude_columns: ['email'] },
  );
  await mirror.once();
  await mirror.run('ALTER TABLE t RENAME email TO contact');
  return mirror;
}

test('a renamed column stays excluded when its lake table is dropped', async () => {
  const mirror = await mirrorWithRenamedExclusion();
  await mirror.run('DELETE FROM tide.iceberg_tables');
  await mirror.once();
  expect(await mirror.rows('t')).toEqual([{ id: 1 }]);
});

test('a renamed column stays excluded in another namespace, and with a new slot', async () => {
  const mirror = await mirrorWithRenamedExclusion();
  await mirror.once();
  await mirror.run(
    `UPDATE tide.relay_outbox_config SET config = config || '{"namespace": "lake"}'`,
    'SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE database = current_database()',
  );
  await mirror.once();
  expect(await lakeRows(mirror.db, 'lake.t')).toEqual([{ id: 1 }]);
});

test.each(['e.*l', 'public\\.t\\.e.+l', 'e%l'])('the pattern %s stops the table', async (pattern) => {
  const mirror = await Mirror.create('CREATE TABLE t (id int PRIMARY KEY, email text)', {
    exclude_columns: [pattern],
  });
  expect((await mirror.once(1)).output).toContain('may mean the column email');
});

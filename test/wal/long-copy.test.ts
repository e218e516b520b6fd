import { expect, test } from 'vitest';
import { startCluster } from '../support/postgres.js';
import { Mirror } from './mirror.js';

// The cap stretches each of these copies over many snapshots.
const SLOW = { copy_bytes_per_second: 1_000_000 };

const snapshotsHeld = (mirror: Mirror) =>
  mirror.db.value(
    `SELECT coalesce(array_agg(xact_start::text), '{}') FROM pg_stat_activity
     WHERE datname = current_database() AND application_name ~ 'tideberg' AND query ~ 'piece|regclass::oid$|^COPY'
       AND backend_xmin IS NOT NULL`,
  );

test('a long copy changes its snapshot, lets the slot go on, and shows small tables early', async () => {
  const mirror = await Mirror.create(
    `CREATE TABLE huge (id int PRIMARY KEY, n int, doc text) WITH (fillfactor = 100, autovacuum_enabled = off);
     ALTER TABLE huge ALTER doc SET STORAGE EXTERNAL;
     INSERT INTO huge SELECT i, 0, CASE WHEN i % 40 = 0 THEN repeat('t', 3000) || i ELSE repeat('x', 100) END
     FROM generate_series(1, 40000) i`,
    SLOW,
    { cluster: await startCluster() },
  );
  mirror.env.COPY_RENEWAL_MS = '500';
  mirror.start();
  await mirror.statusBecomes('huge', 'copying');
  // These updates move rows out of the blocks that are yet to be read, and leave their large values alone.
  const stop = mirror.keepWriting(
    'UPDATE huge SET n = n + 1 WHERE id = 40000 - $n % 500 * 40',
    'DELETE FROM huge WHERE id = $n * 9973 % 40000 AND id % 40 <> 0; INSERT INTO huge VALUES (40000 + $n, 0)',
  );
  await mirror.run('CREATE TABLE small (id int PRIMARY KEY); INSERT INTO small VALUES (1)');
  await mirror.statusBecomes('small', 'streaming');
  const during = await mirror.db.value('SELECT pg_current_wal_lsn()::text');
  const snapshots = new Set();
  await mirror.relay.waitFor(async () => {
    for (const start of await snapshotsHeld(mirror)) snapshots.add(start);
    const passed = await mirror.db.value('SELECT confirmed_flush_lsn >= $1 FROM pg_replication_slots', [
      during,
    ]);
    return passed && snapshots.size >= 3;
  });
  mirror.fault('before-commit stall');
  expect((await mirror.status('huge')).state).toBe('copying');
  expect(await mirror.db.value("SELECT tide.relay_wait('p', '0 s', $1)", [during])).toBe(false);

  await mirror.relay.kill();
  mirror.fault();
  mirror.start();
  await mirror.statusBecomes('huge', 'streaming');
  await stop();
  await mirror.expectEqual('huge', 'small');
  expect(mirror.relay.output).toContain('Resuming a copy');
  expect(mirror.recopied()).toEqual([]);
});

test('partitions come and go during a long copy, which does not start again', async () => {
  const mirror = await Mirror.create(
    `CREATE TABLE t (k int, v int, filler text) PARTITION BY LIST (k);
     ${[1, 2, 3, 4].map((k) => `CREATE TABLE t${k} PARTITION OF t FOR VALUES IN (${k}); ALTER TABLE t${k} REPLICA IDENTITY FULL;`).join('')}
     INSERT INTO t SELECT 1 + i % 4, i % 1000, repeat('x', 200) FROM generate_series(1, 16000) i`,
    SLOW,
  );
  mirror.env.COPY_RENEWAL_MS = '500';
  mirror.start();
  await mirror.relay.waitFor(async () => Number((await mirror.status('t'))?.copied_rows) > 0);
  const stop = mirror.keepWriting(
    'DELETE FROM t WHERE (tableoid, ctid) IN (SELECT tableoid, ctid FROM t WHERE v = $n AND k = 1 + $n % 5 LIMIT 1)',
    'INSERT INTO t VALUES (4, $n)',
  );
  await mirror.run(
    'DROP TABLE t1',
    'TRUNCATE t3',
    'CREATE TABLE t5 PARTITION OF t FOR VALUES IN (5); INSERT INTO t VALUES (5, 1)',
  );
  await mirror.statusBecomes('t', 'streaming');
  await stop();
  await mirror.expectEqual('t');
  expect(mirror.recopied()).toEqual([]);
});

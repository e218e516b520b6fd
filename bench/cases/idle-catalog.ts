import { setTimeout as sleep } from 'node:timers/promises';
import { repeat, rounded, short, type Case } from '../figures.js';
import { Pipelines } from '../relay.js';
import { Server } from '../server.js';

const COLUMNS = 'id bigint PRIMARY KEY, name text, amount numeric, at timestamptz';
const PARTITIONED_TABLES = 4;

/** What a relay with nothing to deliver costs Postgres, where the system catalogs are large. */
export const idleCatalog: Case = async (sizing) => {
  const db = await Server.start();
  const pipelines = await Pipelines.on(db);
  const [tables, partitions] = [sizing.rows(1000), sizing.rows(2000)];
  await db.query('SET synchronous_commit = off');
  await repeat(tables, (n) =>
    db.query(`CREATE TABLE t${n} (${COLUMNS}) ${n < PARTITIONED_TABLES ? 'PARTITION BY LIST (id)' : ''}`),
  );
  await repeat(partitions, (n) =>
    db.query(`CREATE TABLE p${n} PARTITION OF t${n % PARTITIONED_TABLES} FOR VALUES IN (${n})`),
  );
  await db.query('ANALYZE');
  await pipelines.saveTables('p', {}, ['public.*']);
  const start = await db.timed(async () => {
    await pipelines.follow(['p']);
  });
  await sleep(1000 * sizing.seconds(15));

  const idle = await db.timed(() => sleep(1000 * sizing.seconds(40)));
  const size = `${short(tables)} tables and ${short(partitions)} partitions`;
  return [
    {
      name: `Postgres's share of a core: idle, ${size}`,
      value: (100 * idle.postgresCpu) / idle.seconds,
      unit: '%',
      target: { atMost: 1 },
    },
    {
      name: `Postgres's CPU: first start, ${size}`,
      value: start.postgresCpu,
      unit: 's',
      detail: `in ${rounded(start.seconds)} s`,
    },
  ];
};

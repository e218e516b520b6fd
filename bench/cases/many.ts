import { setTimeout as sleep } from 'node:timers/promises';
import { verify } from '../equality.js';
import { median, memory, repeat, rounded, spread, type Case } from '../figures.js';
import { Pipelines } from '../relay.js';
import { Server } from '../server.js';
import { createTable, insertRows, NARROW } from '../tables.js';

const PIPELINES = 50;

export async function createTables(db: Server, count: number, rows: number): Promise<string[]> {
  return repeat(count, async (index) => {
    const name = `t${index}`;
    await db.query(`${createTable(NARROW, name)}; ${insertRows(NARROW, 1, rows, name)}`);
    return name;
  });
}

export function idle(kind: 'table' | 'outbox'): Case {
  return async (sizing) => {
    const db = await Server.start();
    const pipelines = await Pipelines.on(db);
    const names = await createTables(db, PIPELINES, 10);
    for (const name of names) {
      if (kind === 'table') {
        await pipelines.saveTables(name, {}, [name]);
      } else {
        await db.query("SELECT tide.outbox_create($1), tide.outbox_publish($1, '{}')", [name]);
        await pipelines.saveOutbox(name, name);
      }
    }
    const relay = await pipelines.follow(names);
    await sleep(1000 * sizing.seconds(20));

    const locations = () =>
      db.value<string[]>('SELECT array_agg(metadata_location) FROM tide.iceberg_tables');
    const [before, cpu] = [await locations(), relay.usage.relayCpu];
    const { seconds, postgresCpu } = await db.timed(() => sleep(1000 * sizing.seconds(40)));
    const busy = (100 * (relay.usage.relayCpu - cpu)) / seconds;
    const commits = (await locations()).filter((location) => !before.includes(location)).length;
    const work = `${PIPELINES} idle ${kind} pipelines`;
    const detail = `and ${rounded((100 * postgresCpu) / seconds)}% for all of Postgres`;
    return [
      { name: `Share of a core: ${work}`, value: busy, unit: '%', target: { atMost: 2 }, detail },
      { name: `Commits: ${work}`, value: commits, unit: '', target: { atMost: 0 } },
      memory(work, [relay.usage]),
    ];
  };
}

export const busyTables: Case = async (sizing) => {
  const db = await Server.start();
  const pipelines = await Pipelines.on(db);
  const tables = await createTables(db, sizing.rows(200), 1000);
  await pipelines.saveTables('p', { flush_interval_ms: 0 }, tables);
  const relay = await pipelines.follow(['p']);
  const updates = tables.map((name) => `UPDATE ${name} SET amount = amount + 1 WHERE random() < 0.05`);
  const flush = () => relay.secondsToCommit(() => db.query(updates.join(';')), tables.length);
  await flush();
  const flushes = await repeat(sizing.runs, flush);
  await verify(db);
  const work = `${tables.length} busy tables`;
  return [
    { name: `One flush over ${work}`, value: median(flushes), unit: 's', detail: spread(flushes) },
    memory(work, [relay.usage]),
  ];
};

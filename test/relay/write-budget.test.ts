import { pino } from 'pino';
import { expect, test } from 'vitest';
import type { Spent } from '../../src/control/status-rows.js';
import { Spending } from '../../src/relay/spending.js';
import { runCliOk, startCli } from '../support/cli.js';
import { expectMirrored, lakeRows } from '../support/lake.js';
import { saveTables } from '../support/pipelines.js';
import { createDatabase } from '../support/postgres.js';

const HOUR_MS = 3_600_000;

/** Three hours of flushes of 1,200 writes, wanted five seconds after the one before. */
function simulate(limit: number | undefined) {
  let now = 0;
  let shown: Spent | undefined;
  const spending = new Spending(
    (spent) => (shown = spent),
    pino({ enabled: false }),
    () => now,
  );
  spending.budget.setLimit(limit);
  const flushes: number[] = [];
  while (now < 3 * HOUR_MS) {
    now += spending.budget.msUntilNextFlush(5000);
    flushes.push(now);
    for (let write = 0; write < 1200; write++) spending.count({ service: 'store', action: 'write' });
  }
  spending.report();
  spending.close();
  const inHourFrom = (start: number) => flushes.filter((at) => at >= start && at < start + HOUR_MS).length;
  return { busiestHour: 1200 * Math.max(...flushes.map(inHourFrom)), ...shown! };
}

test('no hour exceeds the budget by more than a flush, and most of it is used', () => {
  const { busiestHour, slowedByBudget } = simulate(100_000);
  expect(busiestHour).toBeLessThanOrEqual(100_000 + 1200);
  expect(busiestHour).toBeGreaterThan(95_000);
  expect(slowedByBudget).toBe(true);
});

test.each([undefined, 900_000])('a budget of %s slows nothing, and the month is forecast', (limit) => {
  expect(simulate(limit)).toMatchObject({
    busiestHour: 864_000,
    slowedByBudget: false,
    monthly: { writes: expect.closeTo(864_000 * 720, -7.5) },
  });
});

test('tables and outboxes wait for their budget, say so, and are delivered by a clean stop', async () => {
  const db = await createDatabase();
  await db.query('CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int PRIMARY KEY)');
  const budget = { max_write_requests_per_hour: 1, flush_interval_ms: 20, batch_size: 1 };
  const warehouse = await saveTables(db, 'streamed', ['a'], budget);
  await saveTables(db, 'polled', ['b'], { ...budget, transport: 'sql' });
  await db.query("SELECT tide.outbox_create('events'), tide.outbox_publish('events', '{}')");
  await db.query("SELECT tide.relay_set_outbox('events', 'events', 'iceberg', $1)", [
    { warehouse, ...budget },
  ]);
  const relay = startCli(['run'], { db });
  const pipelinesWith = (condition: string) =>
    db.value<number>(`SELECT count(*)::int FROM tide.relay_pipeline_status WHERE ${condition}`);
  await relay.waitFor(async () => (await pipelinesWith('last_commit_at IS NOT NULL')) === 3);

  await db.query(
    "INSERT INTO a VALUES (1); INSERT INTO b VALUES (1); SELECT tide.outbox_publish('events', '{}')",
  );
  await relay.waitFor(async () => (await pipelinesWith('slowed_by_budget AND monthly_writes > 0')) === 3);
  const url = (await relay.waitForOutput(/http:\/\/127\.0\.0\.1:\d+/))[0];
  const fetched = async (path: string) => (await fetch(url + path)).text();
  for (const text of [(await runCliOk(['status'], { db })).stdout, await fetched('/')]) {
    expect(text.match(/A month at this rate: [\d,]+ writes/g)).toHaveLength(3);
    expect(text.match(/Flushing less often/g)).toHaveLength(3);
  }
  expect(relay.output.match(/Flushing less often/g)).toHaveLength(3);
  const metrics = await fetched('/metrics');
  expect(metrics).toMatch(
    /^tideberg_requests_total{pipeline="events",service="store",action="write"} [1-9]/m,
  );
  expect(metrics).toMatch(
    /^tideberg_request_bytes_total{pipeline="polled",service="store",direction="sent"} [1-9]/m,
  );
  const tables = ['public.a', 'public.b', 'default.events'];
  expect(await Promise.all(tables.map(async (table) => (await lakeRows(db, table)).length))).toEqual([
    0, 0, 1,
  ]);

  await relay.stop();
  await expectMirrored(db, 'public.a');
  await expectMirrored(db, 'public.b');
  expect(await lakeRows(db, 'default.events')).toHaveLength(2);
  expect(await pipelinesWith('slowed_by_budget OR monthly_writes IS NOT NULL')).toBe(0);
});

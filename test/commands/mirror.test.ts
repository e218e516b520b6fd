import { expect, test } from 'vitest';
import { configOf, type MirrorOptions } from '../../src/cli/mirror.js';
import { uncoveredBy } from '../../src/cli/mirror-changes.js';
import { createProgram } from '../../src/cli/program.js';
import type { PipelineRow } from '../../src/control/pipeline.js';
import { tempDir } from '../support/cleanup.js';
import { runCli, runCliOk } from '../support/cli.js';
import { lakeRows } from '../support/lake.js';
import { createDatabase } from '../support/postgres.js';

test('running mirror again does no harm without --replace, and says what it changes', async () => {
  const db = await createDatabase();
  await db.query(
    "CREATE TABLE orders (id int PRIMARY KEY, email text, name text); INSERT INTO orders VALUES (1, 'e', 'n')",
  );
  const args = ['mirror', '--once', '--warehouse', tempDir()];
  const email = ['--set', 'exclude_columns=email'];
  await runCliOk([...args, 'orders', ...email, '--set', 'exclude_columns=name'], { db });
  expect(await lakeRows(db, 'public.orders')).toEqual([{ id: 1 }]);

  await db.query(`UPDATE tide.relay_outbox_config SET config = config || '{"exclude_columns": ["Email"]}'`);
  const saved = await db.rows('TABLE tide.relay_outbox_config');
  for (const [more, message] of [
    [['orders'], 'would no longer exclude Email'],
    [['ordrs', ...email], 'No table matches ordrs'],
    [['orders', ...email, '--set', 'exclude_columns=nmae'], 'public.orders would stop'],
  ] as const) {
    const { code, stderr } = await runCli([...args, ...more], { db });
    expect([code, stderr]).toEqual([1, expect.stringContaining(message)]);
  }
  expect(await db.rows('TABLE tide.relay_outbox_config')).toEqual(saved);

  const { stderr } = await runCliOk([...args, 'public.*', ...email, '--set', 'batch_size=9'], { db });
  expect(stderr).toContain(
    'adds the tables public.*; leaves out the tables orders; sets batch_size; changes exclude_columns',
  );
  await runCliOk([...args, 'orders'], { db, env: { TIDEBERG_REPLACE: 'true' } });
  expect(await lakeRows(db, 'public.orders')).toEqual([{ id: 1, email: 'e', name: 'n' }]);
});

const own = (table: string, exclude_columns: unknown) => ({ tables: { [table]: { exclude_columns } } });

test.each([
  [{ exclude_columns: 'a, b' }, { exclude_columns: ['B', '"a"', 'c'] }, []],
  [{ exclude_columns: ['public.t.a'] }, { exclude_columns: 'a' }, []],
  [own('t', 'a'), { exclude_columns: 't.a' }, []],
  [own('public.t', 'a'), own('T', 'a'), []],
  [{ exclude_columns: 'a' }, { exclude_columns: 't.a' }, ['a']],
  [{ exclude_columns: 'a' }, { exclude_columns: 'a', ...own('t', 'b') }, ['a of t']],
  [own('t', 'a'), own('u', 'a'), ['a of t']],
  [own('t', 'a'), { tables: { t: { exclude_columns: 'a' }, 's.t': { exclude_columns: [] } } }, ['a of s.t']],
  [{ publication: 'narrow' }, {}, ['what its "publication" leaves out']],
])('from %j to %j uncovers %j', (before, config, uncovered) => {
  expect(uncoveredBy({ config: before } as PipelineRow, { tables: ['*'], config })).toEqual(uncovered);
});

test('no flag takes back the exclusions of an earlier one', () => {
  const command = createProgram({}).commands.find((each) => each.name() === 'mirror')!;
  command.parseOptions([
    ...['--config', JSON.stringify({ exclude_columns: ['a'], mode: 'append', ...own('t', 'x') })],
    ...['--config', JSON.stringify(own('u', 'y'))],
    ...['--set', 'exclude_columns=b', '--set', 'mode=mirror', '--set', 'tables={"t": {"key": "id"}}'],
  ]);
  expect(configOf(command.opts<MirrorOptions>())).toEqual({
    exclude_columns: ['a', 'b'],
    mode: 'mirror',
    tables: { t: { exclude_columns: 'x', key: 'id' }, u: { exclude_columns: 'y' } },
  });
});

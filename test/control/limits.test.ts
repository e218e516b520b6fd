import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { loadPipelines } from '../../src/control/pipeline.js';
import { tempDir } from '../support/cleanup.js';
import { runCli, runCliOk, startCli } from '../support/cli.js';
import { expectMirrored } from '../support/lake.js';
import { createDatabase, type TestDatabase } from '../support/postgres.js';
import { PROJECT_DIR } from '../support/project.js';
import { installedDatabase } from './installed.js';

// These give SQL. The config itself is the first level, and `{"maintenance": ""}` has 19 bytes.
const nested = (levels: number) =>
  `('{"maintenance": ' || repeat('[', ${levels - 1}) || 1 || repeat(']', ${levels - 1}) || '}')::jsonb`;
const sized = (bytes: number) => `jsonb_build_object('maintenance', repeat('x', ${bytes - 19}))`;
const numbers = `('{"maintenance": [' || repeat('1e131000,', 500) || '1]}')::jsonb`;
const schemas = (count: number) => `array_fill('s.*'::text, '{${count}}')`;
const longName = (bytes: number) => `ARRAY[repeat('s', ${bytes - 2}) || '.*']`;
const [MIB, ONE_TABLE, NO_CONFIG] = [2 ** 20, "'{t}'::text[]", "'{}'::jsonb"];

describe('when a pipeline is saved', () => {
  let db: TestDatabase;
  beforeAll(async () => {
    db = await installedDatabase();
    await db.query("SELECT tide.outbox_create('events'), tide.relay_set_tables('p', '{t}')");
  });
  const excessOf = async (name: string) => (await loadPipelines(db)).find((row) => row.name === name)!.excess;

  test.each([
    ['nested more than 16 levels', nested(17), ONE_TABLE],
    ['nested more than 16 levels', nested(10_000), ONE_TABLE],
    ['config is larger than 1 MiB', sized(MIB + 1), ONE_TABLE],
    ['number of more than 100 characters', numbers, ONE_TABLE],
    ['more than 10,000 entries', NO_CONFIG, schemas(10_001)],
    ['tables is larger than 1 MiB', NO_CONFIG, longName(MIB + 1)],
  ])('every route refuses it, and so does the relay: %s (%#)', async (message, config, tables) => {
    const insert = `INSERT INTO tide.relay_outbox_config (name, config, tables) VALUES ('q', ${config}, ${tables})`;
    const routes = [
      insert,
      `UPDATE tide.relay_outbox_config SET config = ${config}, tables = ${tables} WHERE name = 'p'`,
      `SELECT tide.relay_set_tables('q', ${tables}, ${config})`,
    ];
    if (config !== NO_CONFIG) {
      routes.push(
        `SELECT tide.relay_set_outbox('q', 'events', 'iceberg', ${config})`,
        `SELECT tide.relay_set_outbox_v2(jsonb_build_object('name', 'q', 'outbox', 'events', 'config', ${config}))`,
      );
    }
    for (const route of routes) await expect(db.query(route), route).rejects.toThrow(message);

    const guard = (verb: string) => `ALTER TABLE tide.relay_outbox_config ${verb} TRIGGER guard`;
    await db.query(`${guard('DISABLE')}; ${insert}; ${guard('ENABLE')}`);
    expect(await excessOf('q')).toContain(message);
    await db.query("SELECT tide.relay_disable('q'); SELECT tide.relay_delete('q')");
  });

  test.each([
    ['depth', nested(16), ONE_TABLE],
    ['size', sized(MIB), ONE_TABLE],
    ['tables', NO_CONFIG, schemas(10_000)],
    ['names', NO_CONFIG, longName(MIB)],
  ])('what is just at the limit of %s passes both', async (_limit, config, tables) => {
    await db.query(`SELECT tide.relay_set_tables('edge', ${tables}, ${config})`);
    expect(await excessOf('edge')).toBeNull();
  });

  test.each(['mirror', 'doctor'])('%s refuses a deep config', async (command) => {
    const deep = `maintenance=${'['.repeat(10_000)}${']'.repeat(10_000)}`;
    const { code, output } = await runCli([command, '--warehouse', tempDir(), '--set', deep], { db });
    expect([code, output]).toEqual([1, expect.stringContaining('nested more than 16 levels')]);
  });
});

/** Schema `tide` as the first release left it. */
async function installFirstRelease(db: TestDatabase): Promise<void> {
  const folder = join(PROJECT_DIR, 'src/control/migrations');
  await db.query(`CREATE SCHEMA tide;
    CREATE TABLE tide.schema_migrations (version integer PRIMARY KEY, name text NOT NULL)`);
  for (const [index, file] of readdirSync(folder).sort().slice(0, 7).entries()) {
    await db.query(readFileSync(join(folder, file), 'utf8'));
    await db.query('INSERT INTO tide.schema_migrations VALUES ($1, $2)', [index + 1, file]);
  }
  await db.query('SELECT tide.close_to_public()');
}

test('a pipeline that was stored past the limits fails alone after the upgrade', async () => {
  const db = await createDatabase();
  await installFirstRelease(db);
  const analyst = await db.createRole();
  await db.query(`CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1);
    SELECT tide.grant_configure('${analyst.name}');
    INSERT INTO tide.relay_outbox_config (name, config, tables) VALUES
      ('deep', ${nested(10_000)}, '{t}'), ('large', ${sized(60 * MIB)}, '{t}'),
      ('numbers', ${numbers}, '{t}'), ('tables', '{}', ${longName(3 * MIB)})`);
  await db.query("SELECT tide.relay_set_tables('fine', '{t}', $1)", [
    { warehouse: tempDir(), flush_interval_ms: 100 },
  ]);
  // The large config does not fit this heap.
  const small = { db, nodeArgs: ['--max-old-space-size=56'] };

  const doctor = await runCli(['doctor', '--output', 'json'], small);
  const findings = JSON.parse(doctor.stdout).findings as Record<string, string>[];
  const failures = findings.filter(({ status }) => status === 'failed').map(({ pipeline }) => pipeline);
  expect(failures).toEqual(['deep', 'large', 'numbers', 'tables']);

  const relay = startCli(['run'], small);
  await relay.waitFor(() => db.value("SELECT tide.relay_wait('fine', '5s')"));
  const failed = "SELECT count(*) = 4 FROM tide.relay_pipeline_state WHERE last_error_kind = 'config'";
  await relay.waitFor(() => db.value(failed));
  await analyst.query(
    "SELECT tide.relay_disable('large'), tide.relay_set_tables('deep', '{s.*}', '{}', false)",
  );
  await db.query('INSERT INTO t VALUES (2)');
  await relay.waitFor(() => db.value("SELECT tide.relay_wait('fine', '5s')"));
  await expectMirrored(db, 'public.t');
  expect(relay.output.match(/Connected/g)).toHaveLength(1);
  const peakKb = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${relay.pid}/status`, 'utf8'))![1]);
  expect(peakKb).toBeLessThan(512 * 1024);
  expect((await runCliOk(['status'], small)).stdout).toContain('The list of tables is larger than 1 MiB.');
});

import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { runCli } from '../support/cli.js';
import { installSchema } from '../support/pipelines.js';
import { type DatabaseOptions, startCluster } from '../support/postgres.js';
import { LakeFixture } from './lake-fixture.js';
import { altered, dataFiles, rewriteFiles, twice, without } from './tamper.js';

const MIRROR = { mode: 'mirror', key: ['id'], column_types: { id: 'long', total: 'decimal(12,2)' } };
const DEBEZIUM = { wire_format: 'debezium' };

const publish = (payload: string, op?: string) =>
  `SELECT tide.outbox_publish('events', '${payload}', '${op ? `{"op": "${op}"}` : '{}'}');`;

/** An outbox `events`, with a pipeline for each config that writes to a table of the pipeline's name. */
async function createOutbox(pipelines: Record<string, object>, options?: DatabaseOptions) {
  const lake = await LakeFixture.create('', options);
  await installSchema(lake.db);
  await lake.db.query("SELECT tide.outbox_create('events')");
  const save = (name: string, config: object) => {
    const settings = { flush_interval_ms: 100, ...config };
    const [sink, place] =
      'bucket' in config
        ? ['object_storage', { provider: 'local' }]
        : ['iceberg', { warehouse: lake.warehouse, table: name, maintenance: 'external' }];
    return lake.db.query("SELECT tide.relay_set_outbox($1, 'events', $2, $3)", [
      name,
      sink,
      { ...settings, ...place },
    ]);
  };
  for (const [name, config] of Object.entries(pipelines)) await save(name, config);
  const verify = async (...args: string[]) => {
    const { tables } = await lake.verify(...args);
    return Object.fromEntries(tables.map((table: { pipeline: string }) => [table.pipeline, table]));
  };
  return { lake, save, verify };
}

test('finds a lost, a doubled and an altered message in every kind of table, and repairs what it safely can', async () => {
  const [jsonl, parquet] = [tempDir(), tempDir()];
  const { lake, verify } = await createOutbox({
    sound_mirror: MIRROR,
    sound_debezium: DEBEZIUM,
    sound_typed: { column_types: { total: 'decimal(12,2)', tags: 'list<string>' } },
    sound_files: { bucket: jsonl, prefix: 'zipped/{year}/{month}', compression: 'gzip' },
    mirror: MIRROR,
    debezium: DEBEZIUM,
    lost_debezium: DEBEZIUM,
    jsonl: { bucket: jsonl },
    parquet: { bucket: parquet, format: 'parquet' },
  });
  await lake.db.query(`
    ${publish('{"id": 9, "total": 1}')} ${publish('null', 'truncate')}
    ${publish('{"id": 1, "total": 1.10, "tags": ["a,\\",\\"headers\\":"]}')}
    ${publish('{"id": 2, "total": 2.005}')} ${publish('{"id": 3, "total": 3}')} ${publish('{"id": 4}')}
    ${publish('{"id": "3", "total": 30}', 'U')} ${publish('{"id": 4}', 'delete')} ${publish('{"id": 5}')}
    ${publish('{"op": "u", "before": {"id": 5}, "after": {"id": 6, "total": 0.30000000000000000001}}')}`);
  await lake.deliver();

  const message = (id: number) => `dedup_key = 'outbox_events:${id}:0'`;
  const spoil = async (files: string, column: string, value: string) => {
    for (const query of [without(message(3)), twice(message(4)), altered(message(7), column, value)])
      await rewriteFiles(files, query);
  };
  await spoil(dataFiles(lake.warehouse, 'mirror'), 'total', '3');
  // As if a delete, the old key of an update and the truncation had been lost.
  await lake.tamper(
    'mirror',
    'FROM stored UNION ALL SELECT * REPLACE (unnest([4, 5, 9])::BIGINT AS id) FROM stored WHERE id = 6',
  );
  await spoil(dataFiles(lake.warehouse, 'debezium'), 'after', "'{}'");
  await spoil(`${parquet}/*.parquet`, 'payload', "'{}'");
  await lake.tamper('lost_debezium', without(message(3)));
  const file = join(
    jsonl,
    readdirSync(jsonl).find((name) => name.endsWith('.jsonl'))!,
  );
  const lines = readFileSync(file, 'utf8').replace('"total": 30', '"total": 31').split('\n');
  writeFileSync(file, lines.toSpliced(2, 1, lines[3]!).join('\n'));

  const sound = { status: 'equal', unchecked: [] };
  const spoiled = {
    differences: [
      { kind: 'missing', key: { outbox_id: '3' } },
      { kind: 'extra', key: { outbox_id: '4' } },
      { kind: 'changed', key: { outbox_id: '7' }, columns: [{}] },
    ],
  };
  expect(await verify()).toMatchObject({
    sound_mirror: { ...sound, rows: 4 },
    sound_debezium: { ...sound, rows: 10 },
    sound_typed: { ...sound, rows: 10 },
    sound_files: { ...sound, rows: 10 },
    mirror: {
      differences: [
        { kind: 'missing', key: { id: '1' } },
        { kind: 'extra', key: { id: '2' } },
        { kind: 'changed', key: { id: '3' }, columns: [{ name: 'total', postgres: '30.00', lake: '3.00' }] },
        ...['4', '5', '9'].map((id) => ({ kind: 'extra', key: { id } })),
      ],
    },
    debezium: spoiled,
    jsonl: spoiled,
    parquet: spoiled,
  });

  expect(await verify('--repair', 'mirror', 'debezium', 'lost_debezium')).toMatchObject({
    mirror: { status: 'equal', repaired: true },
    lost_debezium: { status: 'equal', repaired: true },
    debezium: { ...spoiled, remedy: expect.stringContaining('only adds rows') },
  });
});

test('says what swept messages, dead letters and new columns leave unchecked', async () => {
  const { lake, save, verify } = await createOutbox({ mirror: MIRROR, debezium: DEBEZIUM });
  await lake.db.query(`
    ${publish('{"id": 1, "total": 1}')} ${publish('{"id": 2, "total": 1}')} ${publish('{"id": 2, "total": 2}')}
    ${publish('{"id": 3, "note": "early"}')} ${publish('{"id": 3, "total": "waits"}')}
    ${publish('{"id": 4, "total": "given up"}')}`);
  await lake.deliver();
  await save('mirror', { ...MIRROR, column_types: { ...MIRROR.column_types, note: 'string' } });
  await lake.db.query(publish('{"id": 5, "note": "late"}'));
  await lake.deliver();
  // The sweep has taken the last message of key 2, and is about to take the one before it.
  await lake.db.query(`
    DELETE FROM tide.tide_outbox_messages WHERE id IN (1, 3);
    DELETE FROM tide.relay_dlq WHERE outbox_id = 6`);
  expect((await verify('debezium')).debezium).toMatchObject({
    status: 'equal',
    rows: 5,
    unchecked: ['Rows whose messages are gone: 2.'],
  });
  await lake.db
    .query(`UPDATE tide.tide_outbox_messages m SET created_at = now() - make_interval(hours => retention_hours)
    FROM tide.tide_outbox_config WHERE m.id = 2`);
  expect((await verify('mirror')).mirror).toMatchObject({
    status: 'equal',
    rows: 2,
    unchecked: [
      expect.stringMatching(/^Dead letters.*: 1\./),
      'Messages that do not fit the table: 1.',
      expect.stringMatching(/^Rows whose last message has been swept.*: 2\./),
      expect.stringMatching(/^Values of note.*: 1\./),
    ],
  });
});

test('under writes it raises no false alarm, and still finds a wrong row', async () => {
  const { lake, verify } = await createOutbox({
    mirror: MIRROR,
    tampered: MIRROR,
    debezium: DEBEZIUM,
    files: { bucket: tempDir() },
  });
  await lake.db.query(publish('{"id": -1, "total": 1}'));
  await lake.deliver();
  await lake.tamper('tampered', altered('true', 'total', '2'));
  await lake.startRelay();

  let writing = true;
  const writer = (async () => {
    for (let step = 1; writing; step++) {
      await lake.db.query(`${publish(`{"id": 0, "total": ${step}}`)} ${publish(`{"id": ${step + 20}}`)}
        ${publish(`{"id": ${step}}`, 'delete')} SELECT pg_sleep(0.02)`);
    }
  })();
  const verdicts = await verify().finally(() => (writing = false));
  await writer;

  const equal = { status: 'equal', notes: [] };
  expect(verdicts).toMatchObject({
    mirror: equal,
    debezium: equal,
    files: equal,
    tampered: { differences: [{ kind: 'changed', key: { id: '-1' } }] },
  });
});

test('a repair on a clone does not let the clone take the lake over', async () => {
  const cluster = await startCluster();
  const { lake } = await createOutbox({ mirror: MIRROR }, { cluster });
  await lake.db.query(publish('{"id": 1, "total": 1}'));
  await lake.deliver();
  await lake.tamper('mirror', altered('true', 'total', '2'));
  await cluster.stop();
  const { port } = await startCluster({ copyOf: cluster.dataDir });
  const clone = { db: { url: Object.assign(new URL(lake.db.url), { port }).href } };
  const files = () => readdirSync(lake.warehouse, { recursive: true }).sort();
  const before = files();

  // The clone has nothing to deliver, so no relay has found it out yet.
  const { code, stdout } = await runCli(['verify', '--repair'], clone);
  expect([code, stdout]).toEqual([1, expect.stringContaining('restored copy or clone')]);
  expect((await runCli(['run', '--once'], clone)).code).toBe(1);
  expect(files()).toEqual(before);
});

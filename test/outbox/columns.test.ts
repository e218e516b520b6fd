import { describe, expect, test } from 'vitest';
import { Rig } from './rig.js';

describe('a table that exists', () => {
  test("is filled by name from our columns, pg_tide's, and the payload's keys, and keeps its schema", async () => {
    const rig = await Rig.create();
    await rig.createTable({
      '_dedup_key!': 'string',
      _subject: 'string',
      _op: 'string',
      _outbox_id: 'long',
      data: 'string',
      created_at: 'date',
      'id!': 'long',
      'a/b.c': 'string',
      ratio: 'float',
      at: 'timestamptz',
      tags: { type: 'list', 'element-id': 50, element: 'string', 'element-required': false },
    });
    const before = await rig.fields();
    await rig.publish(
      '{"id": 9007199254740993, "a/b.c": {"x": 1.10}, "ratio": 0.123456789012, "at": "2030-01-02T03:04:05.000006+01:00", "tags": ["x", null]}',
    );
    await rig.deliver();
    expect(
      await rig.select(
        '* EXCLUDE (data, created_at, ratio, "at"), round(ratio::DOUBLE, 5), epoch_us("at"), data ->> \'tags\', created_at IS NULL',
      ),
    ).toEqual([
      [
        'outbox_events:1:0',
        'events.insert',
        'insert',
        '1',
        '9007199254740993',
        '{"x":1.10}',
        ['x', null],
        0.12346,
        '1893549845000006',
        '["x",null]',
        false,
      ],
    ]);
    expect(await rig.fields()).toEqual(before);
  });

  test('sends what cannot fit to the dead letters alone, and takes a retry exactly once', async () => {
    const rig = await Rig.create();
    await rig.createTable({ 'id!': 'int', price: 'decimal(5, 2)' });
    for (const payload of [
      '{"id": 1}',
      '{}',
      '{"id": "x"}',
      '{"id": 4, "price": 1.234}',
      '[5]',
      '{"id": 6, "price": 1.5}',
    ]) {
      await rig.publish(payload);
    }
    await rig.deliver();
    expect(await rig.select('id')).toEqual([[1], [6]]);
    expect((await rig.deadLetters()).map((letter) => [letter.outbox_id, letter.error_message])).toEqual([
      [2, 'Required column "id" has no value in the message'],
      [3, 'The value for column "id" does not fit its type, int'],
      [4, 'The value for column "price" does not fit its type, decimal(5, 2)'],
      [5, 'The payload is not a JSON object, so no column can hold it'],
    ]);

    rig.start();
    await rig.db.query(
      `UPDATE tide.relay_dlq SET payload = '{"id": 2}' WHERE outbox_id = 2; DELETE FROM tide.relay_dlq WHERE outbox_id > 3`,
    );
    expect(await rig.db.value("SELECT tide.relay_dlq_retry_all('p')")).toBe('2');
    await rig.caughtUp();
    expect(await rig.select('id')).toEqual([[1], [2], [6]]);
    expect(await rig.deadLetters()).toMatchObject([{ outbox_id: 3, attempt_count: 2 }]);
    expect(await rig.db.value('SELECT dead_letters FROM tide.relay_pipeline_status')).toBe('1');
  });
});

describe('column_types', () => {
  test('draws columns from the payload with every digit, and adds them later too', async () => {
    const types = { amount: 'decimal(38, 18)', big: 'string', text: 'long', note: 'string' };
    const rig = await Rig.create({ column_types: types });
    await rig.publish(
      String.raw`{"amount": 12345678901234567890.123456789012345678, "big": 1e30, "text": 7, "note": "1.5 \"\\u0000\""}`,
    );
    await rig.publish({ amount: '0.1234567890123456789', note: null });
    await rig.publish({ text: 'seven' });
    await rig.deliver();
    await rig.configure({ column_types: { ...types, ok: 'boolean' } });
    await rig.publish({ ok: true });
    await rig.deliver();
    expect(await rig.select('amount, big, text, note, ok, _rescued', 'ORDER BY outbox_id')).toEqual([
      [
        '12345678901234567890.123456789012345678',
        `1${'0'.repeat(30)}`,
        '7',
        String.raw`1.5 "\u0000"`,
        null,
        null,
      ],
      ['0.123456789012345679', null, null, null, null, '{"amount":"0.1234567890123456789"}'],
      [null, null, null, null, true, null],
    ]);
    expect(await rig.deadLetters()).toMatchObject([{ outbox_id: 3 }]);
  });

  test('an excluded field must not reach the lake inside the payload', async () => {
    const rig = await Rig.create({ column_types: { id: 'int' }, exclude_columns: ['ssn'] });
    await rig.publish({ id: 1, ssn: 'secret' });
    expect(await rig.tryDeliver()).toMatchObject([{ message: expect.stringContaining('inside "payload"') }]);
    await rig.configure({ column_types: { id: 'int' }, exclude_columns: ['ssn', 'payload', 'headers'] });
    await rig.deliver();
    expect((await rig.fields()).map(({ name }) => name)).toEqual([
      'dedup_key',
      'outbox_id',
      'op',
      'created_at',
      'id',
    ]);
  });

  test('a near miss of a column stops the table, and a plain spelling is understood', async () => {
    const column_types = { id: 'int', email: 'string' };
    const rig = await Rig.create({ column_types, exclude_columns: ['payload', 'emial'] });
    await rig.publish({ id: 1, email: 'secret' });
    expect(await rig.tryDeliver()).toMatchObject([
      { message: expect.stringContaining('may mean the column email') },
    ]);
    await rig.configure({ column_types, exclude_columns: 'Payload, headers, "Email"' });
    await rig.deliver();
    expect((await rig.fields()).map(({ name }) => name)).toEqual([
      'dedup_key',
      'outbox_id',
      'op',
      'created_at',
      'id',
    ]);
  });
});

test('a mirror applies op headers and Debezium envelopes as upserts, deletes and truncations', async () => {
  const rig = await Rig.create({ mode: 'mirror', key: ['id'], column_types: { id: 'long', v: 'string' } });
  for (const id of [1, 2, 3, 4]) await rig.publish({ id, v: 'first' });
  await rig.publish({ id: 1, v: 'same batch' }, { op: 'update' });
  await rig.deliver();
  await rig.publish({ id: 2 }, { op: 'd' });
  await rig.publish({ op: 'u', before: { id: 3 }, after: { id: 30, v: 'moved' } });
  await rig.publish({ schema: {}, payload: { op: 'd', before: { id: 4 }, after: null } });
  await rig.publish({ op: 'r', before: null, after: { id: 5, v: 'read' } });
  await rig.publish({ v: 'no key' });
  await rig.publish({ id: 1 }, { op: 'merge' });
  await rig.deliver();
  expect(await rig.select('id, v')).toEqual([
    ['1', 'same batch'],
    ['5', 'read'],
    ['30', 'moved'],
  ]);
  expect((await rig.deadLetters()).map((letter) => letter.error_message)).toEqual([
    'Key column "id" has no value in the message',
    'The op header is not insert, update, delete or truncate',
  ]);

  await rig.publish({ id: 6, v: 'before' });
  await rig.publish({ op: 't', source: { table: 'orders' } });
  await rig.publish({ id: 7, v: 'after' });
  await rig.deliver();
  expect(await rig.select('id, v')).toEqual([['7', 'after']]);
});

test('wire_format debezium wraps a plain payload and passes an envelope on', async () => {
  const rig = await Rig.create({ wire_format: 'debezium' });
  await rig.publish('{"n": 1.50}');
  await rig.publish({ n: 1 }, { op: 'delete' });
  await rig.publish(
    '{"payload": {"op": "u", "before": {"n": 1.50}, "after": {"n": 2}, "source": {"table": "t"}, "ts_ms": 5}}',
  );
  await rig.deliver();
  const published = await rig.db.rows(
    'SELECT floor(extract(epoch FROM created_at) * 1000)::bigint AS ms FROM tide.tide_outbox_messages ORDER BY id',
  );
  expect(await rig.select("before, after, op, source ->> 'table', ts_ms", 'ORDER BY dedup_key')).toEqual([
    [null, '{"n": 1.50}', 'c', 'events', published[0].ms],
    ['{"n": 1}', null, 'd', 'events', published[1].ms],
    ['{"n":1.50}', '{"n":2}', 'u', 't', '5'],
  ]);
});

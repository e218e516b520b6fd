import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { planPeekRanges, readAhead, ReadAheadFailed } from '../../src/sources/wal/transport/read-ahead.js';
import { PeekRows } from '../../src/sources/wal/transport/peek-rows.js';
import { formatLsn, parseLsn } from '../../src/sources/wal/lsn.js';
import { Connections } from '../../src/postgres/connections.js';
import { defer } from '../support/cleanup.js';
import { createDatabase } from '../support/postgres.js';
import { waitFor } from '../support/wait-for.js';

const IDS = [1, 2, 3, 4, 5];

/** A slot with five ranges of one row each. `events` has each row as it is taken, and each end. */
async function fiveRanges() {
  const db = await createDatabase();
  const slot = db.name;
  await db.query('CREATE TABLE log (v text); CREATE PUBLICATION log FOR TABLE log');
  await db.query("SELECT pg_create_logical_replication_slot($1, 'pgoutput')", [slot]);
  const ends = [];
  for (const id of IDS) {
    await db.query(`INSERT INTO log VALUES ('row ${id}')`);
    ends.push(parseLsn(await db.value('SELECT pg_current_wal_flush_lsn()::text')));
  }
  const database = new Connections({ url: db.url });
  defer(() => database.close());

  const events = [];
  const consumer = () => {
    const rows = new PeekRows({
      maxRowBytes: Infinity,
      excludedColumns: () => [],
      message: (buffer, start, end) =>
        events.push(...(buffer.toString('latin1', start, end).match(/row \d$/) ?? [])),
    });
    return (chunk) => rows.push(chunk);
  };
  const read = (overrides = {}) =>
    readAhead({ slot, publications: ['log'] }, ends, {
      database,
      signal: new AbortController().signal,
      consumer,
      reached: (end) => events.push(`end ${ends.indexOf(end) + 1}`),
      mayReadFrom: async () => true,
      ...overrides,
    });
  const moveSlot = (id) =>
    database.query('SELECT pg_replication_slot_advance($1, $2)', [slot, formatLsn(ends[id - 1])]);
  return { ends, events, consumer, read, moveSlot };
}

const upTo = (last) => IDS.slice(0, last).flatMap((id) => [`row ${id}`, `end ${id}`]);

test('ranges arrive in order while the slot follows them, though the first is slow', async () => {
  const { ends, events, consumer, read, moveSlot } = await fiveRanges();
  await read({
    consumer: () => {
      const take = consumer();
      return (chunk) => sleep(events.length === 0 ? 500 : 0).then(() => take(chunk));
    },
    mayReadFrom: (start) => moveSlot(ends.indexOf(start)).then(() => true),
  });
  expect(events).toEqual(upTo(5));
});

test('the reading ends with the range at hand when it may not go on', async () => {
  const { ends, events, read } = await fiveRanges();
  await read({ mayReadFrom: async (start) => start < ends[2] });
  expect(events).toEqual(upTo(3));
});

test('a slot that was moved past a range ends the reading before it', async () => {
  const { ends, events, read, moveSlot } = await fiveRanges();
  const mayReadFrom = async (start) => {
    if (start !== ends[1]) return true;
    await waitFor(() => events.includes('end 2'));
    return moveSlot(3).then(() => true);
  };
  await expect(read({ mayReadFrom })).rejects.toBeInstanceOf(ReadAheadFailed);
  expect(events).toEqual(upTo(2));
});

test('a range that fails after its first row is not left to be read in another way', async () => {
  const { events, consumer, read } = await fiveRanges();
  const failing = () => {
    const take = consumer();
    return (chunk) => {
      take(chunk);
      if (events.at(-1) === 'row 2') throw new Error('the disk is full');
    };
  };
  const error = await read({ consumer: failing }).catch((thrown) => thrown);
  expect([error.message, error instanceof ReadAheadFailed]).toEqual(['the disk is full', false]);
  expect(events).toEqual([...upTo(1), 'row 2']);
});

test('ranges cover a backlog, and none is longer than a window', () => {
  const sizes = fc.bigInt({ min: 1000n, max: 100_000n });
  fc.assert(
    fc.property(sizes, sizes, sizes, (start, bytes, window) => {
      const ends = planPeekRanges(start, start + bytes, window);
      const lengths = ends.map((end, index) => end - (ends[index - 1] ?? start));
      expect(ends.at(-1)).toBe(start + bytes);
      expect(lengths.filter((length) => length <= 0n || length > window)).toEqual([]);
      expect(ends.length === 2).toBe(bytes <= window);
    }),
  );
});

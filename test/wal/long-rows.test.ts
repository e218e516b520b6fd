import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Mirror } from './mirror.js';

const MB = 1_000_000;
/** The memory test's row. Postgres compresses it, so it costs the server little. */
const HUGE_BYTES = Number(process.env.LONG_ROW_MB ?? 200) * MB;

const table = (name: string) => `CREATE TABLE ${name} (id int PRIMARY KEY, v text, note text);`;
const peakBytes = (pid: number) =>
  1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]);

test.each(['stream', 'sql'])(
  'a row over the limit is never held, and stops only its table, by %s',
  async (transport) => {
    const config = { transport, max_row_bytes: MB, tables: { log: { mode: 'changelog' } } };
    const mirror = await Mirror.running(['wide', 'log', 'fine'].map(table).join(''), config);
    const configure = (changes: object) =>
      mirror.db.query("SELECT tide.relay_set_tables('p', '{public.*}', $1)", [
        { ...config, warehouse: mirror.warehouse, flush_interval_ms: 100, ...changes },
      ]);
    const logged = async () =>
      (await mirror.rows('log')).map(({ id, v, note }) => [Number(id), (v as string)?.length, note]).sort();
    const before = peakBytes(mirror.relay.pid);

    // Both values together are over the limit, but neither row of the update is.
    await mirror.run(
      `ALTER TABLE fine REPLICA IDENTITY FULL; INSERT INTO fine VALUES (1, repeat('a', ${0.9 * MB}))`,
      `UPDATE fine SET v = repeat('b', ${0.9 * MB})`,
      `INSERT INTO wide VALUES (1, repeat('x', ${HUGE_BYTES})); INSERT INTO fine VALUES (2, 'after')`,
    );
    expect((await mirror.statusBecomes('wide', 'error')).remedy).toContain('max_row_bytes');
    // A mirror tries again with a copy.
    await mirror.relay.waitForOutput(/public\.wide has a row that is too long/);
    await mirror.expectEqual('fine');
    expect(peakBytes(mirror.relay.pid) - before).toBeLessThan(HUGE_BYTES / 2);
    await mirror.run("UPDATE wide SET v = 'short'");
    await mirror.statusBecomes('wide', 'streaming');

    await mirror.run(`INSERT INTO log VALUES (1, repeat('x', ${2 * MB}), 'one'), (2, 'short', 'two')`);
    await mirror.statusBecomes('log', 'error');
    await configure({ max_row_bytes: 3 * MB });
    await mirror.statusBecomes('log', 'streaming');
    await mirror.caughtUp();
    expect(await logged()).toEqual([
      [1, 2 * MB, 'one'],
      [2, 5, 'two'],
    ]);

    await mirror.run(`INSERT INTO log VALUES (3, repeat('x', ${4 * MB}), 'three')`);
    await mirror.statusBecomes('log', 'error');
    await configure({ tables: { log: { mode: 'changelog', exclude_columns: ['v'] } } });
    await mirror.statusBecomes('log', 'streaming');
    await mirror.expectEqual('wide', 'fine');
    expect((await logged()).at(-1)).toEqual([3, undefined, 'three']);
  },
);

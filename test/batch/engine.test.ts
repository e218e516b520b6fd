import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fromStore, sideBySide } from '../../src/lake/work/file-work.js';
import { createEngine } from '../../src/batch/duckdb-engine.js';
import { identifier, literal } from '../../src/batch/duckdb-sql.js';
import { defer, tempDir } from '../support/cleanup.js';
import { waitFor } from '../support/wait-for.js';

const MIB = 1024 * 1024;

function setUp(memoryBytes?: number, dataDir = tempDir()) {
  const engine = createEngine({ dataDir, memoryBytes });
  defer(() => engine.close());
  const rows = (sql: string, options = {}) =>
    engine.run(async (duck) => (await duck.runAndReadAll(sql)).getRowObjects(), options);
  return { engine, rows, dataDir };
}

test('any text stays text as a name and as a value', async () => {
  const { rows } = setUp();
  const pieces = fc.constantFrom("'", '"', '\\', ';', '--', '$1', '?', '\n', '\u00a0', 'é', '😀', 'a');
  const text = fc.string({ unit: pieces, minLength: 1 });
  await fc.assert(
    fc.asyncProperty(text, text, async (name, value) => {
      expect(await rows(`SELECT ${literal(`${value}\0`)} AS ${identifier(name)}`)).toEqual([
        { [name]: `${value}\0` },
      ]);
    }),
  );
});

test('commits run while background work waits for a permit', async () => {
  const { engine, rows } = setUp();
  let release = () => {};
  const held = new Promise<void>((resolve) => (release = resolve));
  let running = 0;
  let most = 0;
  const background = Array.from({ length: 6 }, () =>
    engine.run(
      async () => {
        most = Math.max(most, ++running);
        await held;
        running--;
      },
      { background: true },
    ),
  );
  expect(await rows('SELECT 1 AS one')).toEqual([{ one: 1 }]);
  release();
  await Promise.all(background);
  expect(most).toBeLessThanOrEqual(2);
});

test('work forks only onto a free permit', async () => {
  const { engine } = setUp();
  const forked = await engine.run(async (_, turn) =>
    turn.fork(async (_, inner) => ({ again: inner.fork(async () => {}) })),
  );
  expect(forked).toEqual({ again: undefined });
});

test('work that waits for its fork leaves it a permit', async () => {
  const { engine } = setUp();
  let answer;
  const stalled = new Promise((resolve) => (answer = resolve));
  let other;
  const forking = engine.run((duck, turn) =>
    sideBySide(
      { duck, turn },
      (side) => fromStore(side, stalled),
      async () => {
        // It gets the permit that the fork lends, and keeps it until both have ended.
        other = engine.run(async () => {
          answer('read');
          await forking;
        });
      },
    ),
  );
  expect(await forking).toBe('read');
  await other;
});

test('work that fails lets its fork have its turn to sort', async () => {
  const { engine } = setUp();
  let waits = false;
  const side = ({ turn }) => {
    waits = true;
    return turn.beforeSort(engine.memoryBytes);
  };
  const failing = engine.run((duck, turn) =>
    sideBySide({ duck, turn }, side, async () => {
      await turn.beforeSort(engine.memoryBytes);
      await waitFor(() => waits);
      throw new Error('the disk is full');
    }),
  );
  await expect(failing).rejects.toThrow('the disk is full');
});

test('a large sort waits for the one before it', async () => {
  const { engine, rows } = setUp();
  const order = [];
  const sort = (name, meanwhile) =>
    engine.run(async (_, turn) => {
      await turn.beforeSort(engine.memoryBytes);
      await meanwhile?.();
      order.push(name);
    });
  let second;
  await sort('first', async () => {
    second = sort('second');
    await rows('SELECT sum(i) FROM range(10000000) t(i)', { background: true });
  });
  await second;
  expect(order).toEqual(['first', 'second']);
});

test('an abort ends a running statement with the reason given', async () => {
  const { engine } = setUp();
  const abort = new AbortController();
  const endless = engine.run(
    (duck) => {
      abort.abort(new Error('lost the lock'));
      return duck.run('SELECT sum(i) FROM range(1e15::BIGINT) t(i)');
    },
    { signal: abort.signal },
  );
  await expect(endless).rejects.toThrow('lost the lock');
});

test('a sort larger than the budget spills, even after the cache was wiped', async () => {
  const { engine, rows, dataDir } = setUp(48 * MIB);
  await rows('SELECT 1');
  rmSync(dataDir, { recursive: true });
  const sorted = `SELECT repeat(md5(i::VARCHAR), 8) AS v FROM range(300000) t(i) ORDER BY v`;
  const spilled = await engine.run(async (duck) => {
    await duck.run(`CREATE TEMP TABLE sorted AS ${sorted}`);
    return (await duck.runAndReadAll('FROM duckdb_temporary_files()')).currentRowCount;
  });
  expect(spilled).toBeGreaterThan(0);
  await engine.close();
  expect(readdirSync(join(dataDir, 'spill'))).toEqual([]);
});

test('work that runs out of memory is told so, and its retry gets more', async () => {
  const { rows } = setUp(32 * MIB);
  const greedy = 'SELECT len(list(i)) AS n FROM range(2000000) t(i)';
  await expect(rows(greedy)).rejects.toMatchObject({
    kind: 'unavailable',
    message: expect.stringContaining('did not fit in memory'),
  });
  expect(await rows(greedy).catch(() => rows(greedy))).toEqual([{ n: 2000000n }]);
});

test('work that a sort has crowded out is repeated after it, and before other background work', async () => {
  const { engine, rows } = setUp(96 * MIB);
  const events = [];
  const limit = "SELECT current_setting('memory_limit') AS budget";
  const budget = await rows(limit);
  let commit, later;
  await engine.run(
    async (duck) => {
      // A sort holds its memory until its last row is fetched.
      const sorted = await duck.stream(
        'SELECT repeat(md5(i::VARCHAR), 4) AS v, i FROM range(330000) t(i) ORDER BY hash(i)',
      );
      await sorted.fetchChunk();
      const greedy = async (other) => {
        await other.run('SELECT len(list(i)) FROM range(2000000) t(i)').catch((error) => {
          events.push('crowded out');
          throw error;
        });
        events.push('commit');
      };
      commit = engine.run(greedy, { repeatable: true });
      await waitFor(() => events.length > 0);
      expect(await rows(limit)).toEqual(budget);
      later = engine.run(async () => events.push('later'), { background: true });
      while ((await sorted.fetchChunk())?.rowCount);
      events.push('sort');
    },
    { background: true },
  );
  await Promise.all([commit, later]);
  expect(events).toEqual(['crowded out', 'sort', 'commit', 'later']);
  expect(await rows(limit)).toEqual(budget);
});

test('a full disk is a clear, passing fault', async () => {
  const { rows } = setUp();
  await expect(rows("COPY (FROM range(100000)) TO '/dev/full' (FORMAT parquet)")).rejects.toMatchObject({
    kind: 'unavailable',
    remedy: expect.stringContaining('--data-dir'),
  });
});

test('a fatal error in one piece of work does not stop the next', async () => {
  const { engine, rows } = setUp();
  const fatal = engine.run(async (duck) => {
    await duck.run('CREATE TABLE left_over (i INT)');
    throw new Error('FATAL Error: Failed: database has been invalidated');
  });
  await expect(fatal).rejects.toThrow('invalidated');
  expect(await rows('SELECT count(*) AS tables FROM duckdb_tables()')).toEqual([{ tables: 0n }]);
});

test('no extension is fetched or loaded on demand', async () => {
  const { rows } = setUp();
  const settings = "SELECT DISTINCT value FROM duckdb_settings() WHERE name LIKE 'auto%known_extensions'";
  expect(await rows(settings)).toEqual([{ value: 'false' }]);
});

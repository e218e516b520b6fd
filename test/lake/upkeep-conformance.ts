import { pino } from 'pino';
import { expect, test, vi } from 'vitest';
import { maintainNow } from '../../src/lake/maintain/maintain-now.js';
import { unlockedTable } from '../../src/lake/maintain/unlocked-table.js';
import type { LakeTable } from '../../src/lake/model/lake-table.js';
import type { MaintenanceConfig } from '../../src/lake/model/maintenance-config.js';
import type { TableFormat } from '../../src/lake/model/table-format.js';
import { defer, tempDir } from '../support/cleanup.js';
import { type FormatDriver, numbered, OWNER } from './format-driver.js';

const HOUR_MS = 3_600_000;

/** The part of the conformance suite that judges a format's `CleanUp`. `elsewhere` stands for another process. */
export function upkeepConformance(
  opened: () => { format: TableFormat; elsewhere: TableFormat; driver: FormatDriver },
): void {
  const reload = async ({ id }: LakeTable) => (await opened().elsewhere.load(id))!;

  async function maintain({ id }: LakeTable, config: MaintenanceConfig, dryRun = false) {
    const { format, driver } = opened();
    const source = {
      kind: 'table',
      id: 'public.t',
      schema: 'public',
      name: id.name,
      settings: driver.settings,
    } as const;
    const context = {
      engine: driver.engine,
      cacheDir: tempDir(),
      log: pino({ enabled: false }),
      signal: new AbortController().signal,
      fence: async () => {},
    };
    return maintainNow(
      (await unlockedTable(format, source, OWNER['tideberg.owner']))!,
      config,
      context,
      dryRun,
    );
  }

  function advanceClock(ms: number): void {
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + ms, shouldAdvanceTime: true });
    defer(() => vi.useRealTimers());
  }

  const exists = ({ store }: LakeTable, url: string) =>
    store.read(url).then(
      () => true,
      () => false,
    );

  test('compacts and expires, keeps the checkpoint, and deletes old files only after their grace', async () => {
    const { driver } = opened();
    const first = await driver.filled(1, 2);
    const live = (await first.liveFiles())[0]!;
    const deletes = await driver.deleteFrom(first, live, 0);
    const files = { ...deletes, addedData: await driver.write(first, numbered(3)) };
    const delivered = await driver.deliver(first, files, { commitId: 'last' });
    const config = { max_snapshots: 1, query_grace_seconds: 3600 };
    expect(await maintain(first, config, true)).toMatchObject({ filesRewritten: 2 });
    expect((await reload(first)).version).toBe(delivered.version);

    expect(await maintain(first, config)).toMatchObject({
      filesRewritten: 2,
      filesWritten: 1,
      filesDeleted: 0,
    });
    const table = await reload(first);
    expect(table.history().snapshots).toHaveLength(1);
    expect([table.checkpoint, table.holdsCommit('last'), table.findDamage('mirror')]).toEqual([
      delivered.checkpoint,
      true,
      undefined,
    ]);
    expect(await exists(table, live.file.path)).toBe(true);

    advanceClock(2 * HOUR_MS);
    await maintain(first, config);
    expect(await exists(table, live.file.path)).toBe(false);
    expect([await driver.ids(table), (await table.liveFiles()).map((each) => each.deletes)]).toEqual([
      [2, 3],
      [[]],
    ]);
  });

  test('removes an old file that was never committed, but not one that a paused copy may still commit', async () => {
    const { driver } = opened();
    const empty = await driver.create();
    const [orphan] = await driver.write(empty, numbered(8));
    const table = await driver.append(empty, 1);
    await vi.waitFor(() =>
      expect(Date.now()).toBeGreaterThan(table.history().snapshots.at(-1)!.committedAtMs + 50),
    );
    const [staged] = await driver.write(table, numbered(9));
    expect((await maintain(table, {})).orphansRemoved).toBe(0);

    advanceClock(100 * HOUR_MS);
    expect((await maintain(table, {})).orphansRemoved).toBe(1);
    expect([await exists(table, orphan!.path), await exists(table, staged!.path)]).toEqual([false, true]);
    expect(await driver.ids(await reload(table))).toEqual([1]);
  });
}

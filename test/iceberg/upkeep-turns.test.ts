import { expect, test } from 'vitest';
import { Rig } from './rig.js';
import { shapeOf } from './spools.js';

const TABLES = 12;
const FLUSHES = 12;

test('upkeep keeps up with many tables that are delivered back to back', async () => {
  const rig = await Rig.start();
  const sink = rig.sink({}, {}, { min_input_files: 2, max_snapshots: 2 });
  const tables = Array.from({ length: TABLES }, () => rig.table(shapeOf('id int4 key'), {}, sink));
  for (let flush = 0; flush < FLUSHES; flush++) {
    const batches = tables.map((table) => table.batch([['I', flush]]));
    await sink.commit(batches);
    tables.forEach((table, index) => (table.position = batches[index]!.checkpoint.position));
  }
  await sink.close();
  const files = await Promise.all(tables.map(async (table) => (await table.files()).length));
  expect(Math.max(...files)).toBeLessThan(FLUSHES);
});

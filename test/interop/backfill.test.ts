import { expect, test } from 'vitest';
import { backfilled, restart, stalledSink } from '../iceberg/backfill-rig.js';
import { Rig } from '../iceberg/rig.js';
import { shapeOf } from '../iceberg/spools.js';
import { duckdb, postgresCatalog, pyiceberg, spark } from '../support/outside/readers.js';
import { startRestCatalog } from '../support/rest-catalog.js';

test('outside engines read right before, during and after a backfill in a REST catalog', async () => {
  const { uri, warehouse } = await startRestCatalog();
  const rig = await Rig.start({}, { catalog_type: 'rest', catalog_uri: uri, warehouse });
  const table = rig.table(shapeOf('id int4 key'), {}, stalledSink(rig));
  const ref = { catalog: { type: 'rest', uri, warehouse }, name: ['public', table.id.name] };
  const expectRows = async (rows: object[], filter?: string) => {
    for (const reader of [pyiceberg, duckdb])
      expect(await reader.rows(ref, { filter }), reader.name).toEqual(rows);
  };
  await table.copy([[1], [2]]);
  await expectRows([{ id: 1 }, { id: 2 }]);

  table.shape = shapeOf('id int4 key', 'tags text[] = {}', 'plan text = free');
  await table.commit([
    ['U', 2, '{a}', 'paid'],
    ['I', 3, null, null],
  ]);
  await expectRows([{ id: 1 }, { id: 2 }, { id: 3 }]);

  const addColumn = `from pyiceberg.types import StringType
table.update_schema().add_column('theirs', StringType()).commit()
result = table.schema().find_field('theirs').field_id`;
  expect(await pyiceberg.script(addColumn, ref)).toBe(5);

  await restart(table, rig.sink());
  await backfilled(table);
  const rows = [
    { id: 1, tags: [], plan: 'free', theirs: null },
    { id: 2, tags: ['a'], plan: 'paid', theirs: null },
    { id: 3, tags: null, plan: null, theirs: null },
  ];
  await expectRows(rows);
  await expectRows([rows[0]!], "plan = 'free'");
  await expectRows([rows[2]!], 'plan IS NULL');
});

test("Spark's compaction during a backfill is noticed, although it dates its files back", async () => {
  const rig = await Rig.start();
  const table = rig.table(shapeOf('id int4 key'), {}, stalledSink(rig));
  await table.copy([[1], [2]]);
  table.shape = shapeOf('id int4 key', 'plan text = free');
  await table.commit([['I', 3, 'paid']]);
  await spark.sql(
    { ...postgresCatalog(rig.db), warehouse: `file://${rig.warehouse}` },
    `CALL system.rewrite_data_files(table => 'public.${table.id.name}', options => map('rewrite-all', 'true'))`,
  );
  expect(await table.files()).toMatchObject([{ file: { sequenceNumber: 2, fileSequenceNumber: 3 } }]);
  await expect(table.commit([['I', 4, null]])).rejects.toMatchObject({ kind: 'needs-copy' });
});

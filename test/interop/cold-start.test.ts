// Other engines must not mind the key filters in our files, and we must find rows in parts of theirs.
import { expect, test } from 'vitest';
import { runCliOk } from '../support/cli.js';
import { startMinio } from '../support/minio.js';
import { postgresCatalog, pyiceberg, READERS, spark } from '../support/outside/readers.js';
import { createDatabase } from '../support/postgres.js';

const KEYS = {
  uuids: 'md5(n::text)::uuid',
  numbers: '(n - 10000) * 1000::bigint',
  texts: "'é' || md5(n::text)",
};

test('a relay with an empty cache updates its own files, and those that Spark has compacted', async () => {
  const [db, minio] = await Promise.all([createDatabase(), startMinio()]);
  const catalog = postgresCatalog(db, minio.properties);
  const refOf = (name: string) => ({ catalog, name: ['public', name] });
  for (const [name, key] of Object.entries(KEYS)) {
    await db.query(`
      CREATE TABLE ${name} AS SELECT ${key} AS id, n, 0 AS version, ARRAY[n, NULL] AS pair, md5((-n)::text) AS body
        FROM generate_series(1, 20000) n;
      ALTER TABLE ${name} ADD PRIMARY KEY (id), ALTER body SET STORAGE EXTERNAL;
      UPDATE ${name} SET body = repeat(body, 200) WHERE n IN (7, 19999)`);
  }
  await runCliOk(['init'], { db });
  const config = { ...minio.config, warehouse: `s3://${minio.bucket}/tables`, maintenance: 'external' };
  await db.query("SELECT tide.relay_set_tables('p', '{public.*}', $1)", [config]);
  await runCliOk(['run', '--once'], { db });

  const updateAndCompare = async (numbers: number[]) => {
    for (const name of Object.keys(KEYS))
      await db.query(`UPDATE ${name} SET version = version + 1 WHERE n = ANY ($1)`, [numbers]);
    const { output } = await runCliOk(['run', '--once'], { db, env: { TIDEBERG_CACHE_MB: '16' } });
    expect(output).not.toMatch(/copying|reconcil/i);
    for (const name of Object.keys(KEYS)) await pyiceberg.expectEqual(refOf(name), db, name);
  };
  await updateAndCompare([7, 12_345]);
  const seventh = "id = '8f14e45f-ceea-167a-5a36-dedd4bea2543'";
  for (const reader of READERS) {
    await reader.expectEqual(refOf('uuids'), db, 'uuids');
    expect(await reader.select(refOf('uuids'), 'n', [seventh]), reader.name).toEqual({ [seventh]: [7] });
  }

  for (const name of Object.keys(KEYS)) {
    const smallGroups = "'write.parquet.row-group-size-bytes' = '100000'";
    await spark.sql(catalog, `ALTER TABLE public.${name} SET TBLPROPERTIES (${smallGroups})`);
    await spark.sql(
      catalog,
      `CALL system.rewrite_data_files(table => 'public.${name}', options => map('rewrite-all', 'true'))`,
    );
  }
  await updateAndCompare([1, 7, 12_345, 19_999]);
});

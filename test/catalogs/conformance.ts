import { expect, test } from 'vitest';
import type { Catalog } from '../../sinks/iceberg/catalogs/catalog.js';
import { currentSchema, currentSnapshot, defaultSpec } from '../../sinks/iceberg/format/metadata.js';
import { hasKind, TidebergError } from '../../src/errors.js';
import type { FormatContext } from '../../src/lake/model/table-format.js';
import { tableKey } from '../../src/lake/model/table-id.js';
import {
  appending,
  changing,
  createOrders,
  failureOf,
  labels,
  metadataFiles,
  ORDERS,
  uniqueNamespace,
} from './fixtures.js';

/** What every catalog must do. Each call of `open` gives a new client of the same catalog. */
export function catalogConformance(open: (context?: Partial<FormatContext>) => Promise<Catalog>): void {
  test('a table is absent until it is created, with its namespace, layout and properties', async () => {
    const catalog = await open();
    const id = catalog.identify(uniqueNamespace(), 'orders');
    expect(await catalog.load(id)).toBeUndefined();
    const spec = {
      'spec-id': 0,
      fields: [{ 'source-id': 4, 'field-id': 1000, name: 'day', transform: 'day' }],
    };
    const created = await catalog.create(id, {
      ...ORDERS,
      spec,
      properties: { 'format-version': '3', team: 'größe' },
    });

    const { metadata, metadataLocation } = (await (await open()).load(id))!;
    expect(metadataLocation).toBe(created.metadataLocation);
    expect(metadata).toMatchObject({ 'format-version': 3, properties: { team: 'größe' } });
    expect(currentSchema(metadata).fields).toEqual(ORDERS.schema.fields);
    expect(defaultSpec(metadata)).toEqual(spec);
    expect(await catalog.load({ ...id, name: 'other' })).toBeUndefined();
  });

  test('of several writers that create one table, one wins and the others conflict', async () => {
    const catalogs = [await open(), await open(), await open()];
    const id = catalogs[0]!.identify((await createOrders(catalogs[0]!)).id.namespace[0]!, 'raced');
    const results = await Promise.allSettled(catalogs.map((catalog) => catalog.create(id, ORDERS)));
    const winners = results.flatMap((result) => (result.status === 'fulfilled' ? [result.value] : []));
    expect(winners).toHaveLength(1);
    expect((await catalogs[0]!.load(id))!.metadata['table-uuid']).toBe(winners[0]!.metadata['table-uuid']);
    expect(await failureOf(catalogs[1]!.create(id, ORDERS))).toMatchObject({ kind: 'conflict' });
  });

  test('a commit reaches other clients with its 64-bit ids intact', async () => {
    const [writer, reader] = [await open(), await open()];
    const table = await createOrders(writer);
    await reader.load(table.id);
    const commit = appending(await writer.commit(appending(table, 'first')), 'second');
    const committed = await writer.commit(commit);

    const seen = (await reader.load(table.id))!;
    expect(seen.metadataLocation).toBe(committed.metadataLocation);
    expect(commit.updates[0]).toMatchObject({ snapshot: currentSnapshot(seen.metadata)! });
    expect(await labels(reader, table)).toEqual(['first', 'second']);
  });

  test('a commit on a stale state conflicts and leaves nothing behind', async () => {
    const [ours, theirs] = [await open(), await open()];
    const table = await createOrders(ours);
    await theirs.commit(appending((await theirs.load(table.id))!, 'theirs'));

    const failure = await failureOf(ours.commit(appending(table, 'stale')));
    expect(failure).toMatchObject({ kind: 'conflict', message: expect.stringMatching(/^Commit conflict/) });
    expect(await metadataFiles(table)).toHaveLength(2);
    await ours.commit(appending((await ours.load(table.id))!, 'rebased'));
    expect(await labels(theirs, table)).toEqual(['theirs', 'rebased']);
  });

  test('a failed requirement is a conflict', async () => {
    const catalog = await open();
    const table = await createOrders(catalog);
    const requirements = [{ type: 'assert-current-schema-id', 'current-schema-id': 7 } as const];
    const failure = await failureOf(catalog.commit({ ...appending(table, 'never'), requirements }));
    expect(failure.kind).toBe('conflict');
    expect(await labels(catalog, table)).toEqual([]);
  });

  test('racing writers that rebase lose and double nothing', async () => {
    const table = await createOrders(await open());
    const write = async (name: string) => {
      const catalog = await open();
      for (let done = 0; done < 3;) {
        const commit = appending((await catalog.load(table.id))!, `${name}${done}`);
        const failure = await catalog.commit(commit).then(
          () => void done++,
          (error: Error) => error,
        );
        if (failure && !hasKind(failure, 'conflict', 'unavailable')) throw failure;
      }
    };
    await Promise.all([write('a'), write('b')]);
    expect((await labels(await open(), table)).sort()).toEqual(['a0', 'a1', 'a2', 'b0', 'b1', 'b2']);
  });

  test('a column can be dropped from the middle, and another added', async () => {
    const catalog = await open();
    const table = await createOrders(catalog);
    const kept = ORDERS.schema.fields.filter((field) => field.name !== 'tags');
    const fields = [...kept, { id: 6, name: 'Ship To', required: false, type: 'uuid' }];
    const schema = { type: 'struct', 'schema-id': 1, fields } as const;
    await catalog.commit(
      changing(table, [
        { action: 'add-schema', schema },
        { action: 'set-current-schema', 'schema-id': -1 },
      ]),
    );
    expect(currentSchema((await (await open()).load(table.id))!.metadata).fields).toEqual(fields);
  });

  test('metadata files that fall off the log are removed', async () => {
    const catalog = await open();
    let table = await createOrders(catalog, { 'write.metadata.previous-versions-max': '2' });
    for (const label of 'abcde') table = await catalog.commit(appending(table, label));
    const logged = table.metadata['metadata-log'].map((entry) => entry['metadata-file']);
    expect((await metadataFiles(table)).sort()).toEqual([...logged, table.metadataLocation]);
    expect(logged).toHaveLength(2);
  });

  test('any name gives a table that is listed, in a folder of its own', async () => {
    const catalog = await open();
    const namespace = uniqueNamespace();
    const names = ['Order.Lines', 'a b+c', '../../up', "o'b;--", '50%25?#', '注文', '明細', '..', 'sub'];
    const ids = [
      ...names.map((name) => catalog.identify(namespace, name)),
      catalog.identify(`${namespace}.eu-West`, 'deep'),
    ];
    const folders: string[] = [];
    for (const id of ids) {
      const table = await catalog.commit(appending(await catalog.create(id, ORDERS), id.name));
      expect(await labels(catalog, table)).toEqual([id.name]);
      folders.push(`${table.metadata.location}/`);
    }
    for (const folder of folders) {
      expect(folder).not.toMatch(/\/\.\.?\/|[%?# ]/);
      expect(folders.filter((other) => other.startsWith(folder))).toEqual([folder]);
    }
    const listed: string[] = [];
    for await (const id of catalog.list())
      if (id.namespace[0]!.startsWith(namespace)) listed.push(tableKey(id));
    expect(listed.sort()).toEqual(ids.map(tableKey).sort());
  });

  test('a writer that is fenced off neither commits nor creates', async () => {
    const table = await createOrders(await open());
    const deposed = await open({ fence: () => Promise.reject(new TidebergError('fenced', 'Taken over')) });
    const stale = (await deposed.load(table.id))!;
    const other = { ...table.id, name: 'other' };
    expect(await failureOf(deposed.commit(appending(stale, 'late')))).toMatchObject({ kind: 'fenced' });
    expect(await failureOf(deposed.create(other, ORDERS))).toMatchObject({ kind: 'fenced' });
    expect(await labels(deposed, table)).toEqual([]);
    expect(await deposed.load(other)).toBeUndefined();
  });
}

/** For a catalog with `commitAll`. */
export function transactionConformance(open: () => Promise<Catalog>): void {
  test('several tables commit together, or not at all', async () => {
    const catalog = await open();
    const [a, b] = [await createOrders(catalog), await createOrders(catalog)];
    const [a1, b1] = await catalog.commitAll!([appending(a, 'a1'), appending(b, 'b1')]);
    expect([a1!.id, b1!.id]).toEqual([a.id, b.id]);

    for (const commits of [
      [appending(a1!, 'a2'), appending(b, 'stale')],
      [appending(a, 'stale'), appending(b1!, 'b2')],
    ]) {
      expect(await failureOf(catalog.commitAll!(commits))).toMatchObject({ kind: 'conflict' });
    }
    expect([await labels(catalog, a), await labels(catalog, b)]).toEqual([['a1'], ['b1']]);
  });
}

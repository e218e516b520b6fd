import { expect, test } from 'vitest';
import { generationOf } from '../../src/lake/model/backfill.js';
import { noFileChanges } from '../../src/lake/model/files.js';
import { field, type FormatDriver } from './format-driver.js';

/** The part of the conformance suite that judges what a backfill needs of a format. */
export function backfillConformance(opened: () => FormatDriver): void {
  test('reserves a field unseen, and shows it later without a delivery', async () => {
    const driver = opened();
    const first = await driver.create();
    const all = [...first.fields, field(first.lastFieldId + 1, 'plan', 'string')];
    const addedData = await driver.write(first, ["1, 'n1', 'free'"], first.plan(driver.wantedTable(all)));
    const planned = first.plan(driver.wantedTable(first.fields, { reserved: all }));
    const hidden = await driver.deliver(first, { addedData }, { planned });
    expect(hidden).toMatchObject({ fields: first.fields, lastFieldId: first.lastFieldId + 1 });
    expect(await driver.rows(hidden)).toEqual([['1', 'n1']]);
    expect((await hidden.liveFiles())[0]!.file.sequenceNumber).toBe(first.lastSequenceNumber + 1);

    const evolution = { planned: hidden.plan(driver.wantedTable(all)), properties: { 'tideberg.note': 'x' } };
    const late = await hidden.prepareCompaction(noFileChanges(), evolution);
    const shown = await driver.format.commit(await hidden.prepareCompaction(noFileChanges(), evolution));
    expect(shown).toMatchObject({
      fields: all,
      checkpoint: hidden.checkpoint,
      properties: evolution.properties,
    });
    expect(shown.findDamage('mirror')).toBeUndefined();
    expect(await driver.rows(shown, shown.history().snapshots.at(-1)!.open())).toEqual([['1', 'n1', 'free']]);
    await expect(driver.format.commit(late)).rejects.toMatchObject({ kind: 'conflict' });
  });

  test("keeps a file's generation in its name", async () => {
    const driver = opened();
    const table = await driver.filled(1);
    const { file } = (await table.liveFiles())[0]!;
    expect([file, { ...file, path: table.newDataFileUrl(['g12']) }].map(generationOf)).toEqual([0, 12]);
  });
}

import { expect, test } from 'vitest';
import { checkColumns } from '../../sinks/iceberg/checks.js';
import type { TableSettings } from '../../src/batch/table-settings.js';
import { shapeOf } from './spools.js';

test.each<[Partial<TableSettings>, number]>([
  [{ partition_by: ['tenant'] }, 1],
  [{ partition_by: ['id', '"tenant"'] }, 1],
  [{ partition_by: ['identity(tenant)'] }, 1],
  [{ partition_by: ['bucket(8, tenant)', 'id'] }, 0],
  [{ partition_by: ['tenant'], column_types: { uuid: 'string' } }, 0],
])('doctor warns of partitions by a plain UUID: %j', (chosen, warnings) => {
  const settings = { mode: 'mirror', wire_format: 'native', ...chosen } as const;
  const table = { kind: 'table', id: 'public.t', schema: 'public', name: 't', settings } as const;
  expect(checkColumns(table, shapeOf('id int4 key', 'tenant uuid'))).toMatchObject(
    Array(warnings).fill({ status: 'warning', remedy: expect.stringContaining('bucket(64, tenant)') }),
  );
});

import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import type { PgType } from '../../src/batch/shape.js';
import { columnTypeOf } from '../../src/lake/values/type-table.js';
import { parseValueType } from '../../src/lake/model/value-type.js';
import { createDatabase } from '../support/postgres.js';
import { arrayOf, builtin } from './spooling.js';

const typeOf = (type: PgType, columnTypes?: Record<string, string>, name = 'v') =>
  columnTypeOf({ id: 1, name, type, notNull: false }, columnTypes);

test('the table in the docs is the one in the code', async () => {
  const page = readFileSync(new URL('../../docs/types.md', import.meta.url), 'utf8');
  const quoted = (cell = '') => [...cell.matchAll(/`(.+?)`/g)].map((match) => match[1]!);
  const documented = /## Defaults(.*?)##/s
    .exec(page)![1]!
    .split('\n')
    .map((line) => line.split('|'))
    .flatMap((cells) => quoted(cells[1]).map((postgres) => [postgres, quoted(cells[2])[0]!] as const));
  expect(documented.length).toBeGreaterThan(25);

  const db = await createDatabase();
  await db.query(`CREATE TABLE t (${documented.map(([type], index) => `c${index} ${type}`).join(', ')})`);
  const columns =
    await db.rows(`SELECT typname, atttypmod FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    WHERE attrelid = 't'::regclass AND attnum > 0 ORDER BY attnum`);
  const actual = columns.map(({ typname, atttypmod }, index) => {
    const base = builtin(typname.replace(/^_/, ''), atttypmod);
    const type = typeOf(typname.startsWith('_') ? arrayOf(base) : base);
    return [documented[index]![0], typeof type === 'string' ? type : `list<${type.element}>`];
  });
  expect(actual).toEqual(documented);
});

test.each([
  [4, -2, 'decimal(6, 0)'],
  [2, 5, 'decimal(5, 5)'],
  [38, 38, 'decimal(38, 38)'],
  [37, -2, 'string'],
])('numeric(%i,%i) is %s', (precision, scale, expected) => {
  expect(typeOf(builtin('numeric', ((precision << 16) | (scale & 0x7ff)) + 4))).toBe(expected);
});

test("a user's type is text, even under a built-in name", () => {
  expect(typeOf({ name: 'int4', builtin: false, modifier: -1 })).toBe('string');
});

test('overrides go by column, then domain, then type', () => {
  const price = { ...builtin('numeric'), domains: ['net_price', 'price'] };
  const overrides = { NUMERIC: 'double', 'public.price': 'Decimal(10,2)', total: 'text' };
  expect(typeOf(price, overrides, 'total')).toBe('string');
  expect(typeOf(price, overrides, 'constructor')).toBe('decimal(10, 2)');
  expect(typeOf(builtin('numeric'), overrides)).toBe('double');
  expect(typeOf(arrayOf(builtin('numeric')), overrides)).toEqual({ type: 'list', element: 'double' });
  expect(typeOf(arrayOf(builtin('int4')), { v: 'bigint' })).toEqual({ type: 'list', element: 'long' });
  expect(typeOf(arrayOf(builtin('int4')), { 'integer[]': 'string' })).toBe('string');
  expect(typeOf(builtin('timestamptz'), { 'timestamp with time zone': 'timestamp' })).toBe('timestamp');
});

test.each(['strnig', 'decimal(39,2)', 'decimal(2,3)', 'list<list<int>>', 'int); DROP TABLE t', ''])(
  'the type %j is refused',
  (spelling) => expect(() => parseValueType(spelling)).toThrow(`"${spelling}" is not an Iceberg type`),
);

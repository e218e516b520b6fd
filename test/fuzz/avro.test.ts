import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { crc32, deflateRawSync } from 'node:zlib';
import avro from 'avsc';
import fc from 'fast-check';
import { compress } from 'snappyjs';
import { describe, expect, test } from 'vitest';
import { Encoder } from '../../sinks/iceberg/format/avro/binary.js';
import { compileWriter } from '../../sinks/iceberg/format/avro/codec.js';
import { ContainerWriter, readContainer } from '../../sinks/iceberg/format/avro/container.js';
import { readManifest } from '../../sinks/iceberg/format/manifest.js';
import { dataFile, ExampleTable } from '../format/example-table.js';
import { damage, expectReadOrRefused, runs } from './damage.js';

const byName = (field) => field.name;
const read = (content) => [...readContainer(content, byName)];

/** Lets avsc, which has only numbers of its own, handle 64 bits. */
const long = avro.types.LongType.__with({
  fromBuffer: (bytes) => bytes.readBigInt64LE(),
  toBuffer: (value) => Buffer.from(BigInt64Array.of(BigInt(value)).buffer),
  fromJSON: BigInt,
  toJSON: Number,
  isValid: (value) => typeof value === 'bigint' || Number.isInteger(value),
  compare: (left, right) => Number(left - right),
});
const typeOf = (schema) => avro.Type.forSchema(schema, { registry: { long }, wrapUnions: false });

/** The libraries differ in how they give NULL, records and small longs. */
function plain(value) {
  if (typeof value === 'bigint' && Number.isSafeInteger(Number(value))) return Number(value);
  if (Array.isArray(value)) return value.map(plain);
  if (typeof value !== 'object' || value === null || Buffer.isBuffer(value)) return value ?? null;
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, plain(each)]));
}

const bytes = (constraints) => fc.uint8Array(constraints).map((array) => Buffer.from(array));
let names = 0;

/** Schemas, each with a generator of its values. */
const { record: records } = fc.letrec((tie) => ({
  required: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(
      { schema: 'boolean', values: fc.boolean() },
      { schema: 'int', values: fc.integer() },
      { schema: 'long', values: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n).map(plain) },
      { schema: 'long', values: fc.maxSafeInteger() },
      { schema: 'float', values: fc.float() },
      { schema: 'double', values: fc.double() },
      { schema: 'string', values: fc.string({ unit: 'binary' }) },
      { schema: 'bytes', values: bytes() },
    ),
    fc.integer({ min: 1, max: 20 }).map((size) => ({
      schema: { type: 'fixed', name: `f${++names}`, size },
      values: bytes({ minLength: size, maxLength: size }),
    })),
    tie('any').map(({ schema, values }) => ({
      schema: { type: 'array', items: schema },
      values: fc.array(values, { maxLength: 3 }),
    })),
    tie('record'),
  ),
  any: fc.oneof(
    tie('required'),
    tie('required').map(({ schema, values }) => ({ schema: ['null', schema], values: fc.option(values) })),
  ),
  record: fc.array(tie('any'), { minLength: 1, maxLength: 4 }).map((fields) => ({
    schema: {
      type: 'record',
      name: `r${++names}`,
      fields: fields.map(({ schema }, at) => ({ name: `c${at}`, type: schema })),
    },
    values: fc.record(Object.fromEntries(fields.map(({ values }, at) => [`c${at}`, values]))),
  })),
}));
const files = records.chain(({ schema, values }) =>
  fc.record({ schema: fc.constant(schema), rows: fc.array(values, { minLength: 1, maxLength: 5 }) }),
);

const checksum = (block) => Buffer.from(Uint32Array.of(crc32(block)).buffer).reverse();
const ZSTD_MAGIC = '28b52ffd';
const COMPRESSORS = {
  null: (block) => block,
  deflate: deflateRawSync,
  snappy: (block) => Buffer.concat([compress(block), checksum(block)]),
  // A frame with a window of 128 KiB and one stored block.
  zstandard: (block) => {
    const header = Buffer.from(Uint32Array.of((block.length << 3) | 1).buffer).subarray(0, 3);
    return Buffer.concat([Buffer.from(`${ZSTD_MAGIC}0038`, 'hex'), header, block]);
  },
};
const codecs = fc.constantFrom(...Object.keys(COMPRESSORS));

/** A container of one block, whose bytes may be anything. */
function container(schema, codec, count, block) {
  const file = new Encoder();
  const sync = Buffer.alloc(16, 7);
  file.fixed(Buffer.from('Obj\x01'));
  file.long(2);
  for (const text of ['avro.schema', JSON.stringify(schema), 'avro.codec', codec])
    file.bytes(Buffer.from(text));
  file.long(0);
  file.fixed(sync);
  file.long(count);
  file.bytes(block);
  file.fixed(sync);
  return Buffer.from(file.take());
}

const REFUSAL = /^(it|its|a (block|number|record|value)) /;

describe('Avro', () => {
  test('avsc reads what we write', () =>
    fc.assert(
      fc.asyncProperty(files, async ({ schema, rows }) => {
        const header = { 'avro.schema': JSON.stringify(schema) };
        const writer = new ContainerWriter(header, compileWriter(schema, byName));
        for (const row of rows) writer.add(row);
        const decoder = new avro.streams.BlockDecoder({ parseHook: typeOf });
        expect(plain(await decoder.end(writer.finish()).toArray())).toEqual(plain(rows));
      }),
      runs(8),
    ));

  test('we read what avsc writes, in any codec and block size', () =>
    fc.assert(
      fc.asyncProperty(files, codecs, fc.integer({ min: 1, max: 300 }), async (file, codec, blockSize) => {
        const codecs = { [codec]: (block, done) => done(null, COMPRESSORS[codec](block)) };
        const encoder = new avro.streams.BlockEncoder(typeOf(file.schema), { codec, codecs, blockSize });
        const content = await buffer(Readable.from(file.rows).pipe(encoder));
        expect(plain(read(content))).toEqual(plain(file.rows));
      }),
      runs(8),
    ));

  const samples = fc.sample(files, { ...runs(), numRuns: 30 }).map(({ schema, rows }) => {
    const type = typeOf(schema);
    return { schema, count: rows.length, block: Buffer.concat(rows.map((row) => type.toBuffer(row))) };
  });

  test.each(['file', 'compressed block', 'records'])('damage to the %s is read or refused', (place) => {
    fc.assert(
      fc.property(fc.constantFrom(...samples), codecs, damage, ({ schema, count, block }, codec, damaged) => {
        const at = (where, bytes) => (where === place ? damaged(bytes) : bytes);
        const stored = at('compressed block', COMPRESSORS[codec](at('records', block)));
        const content = at('file', container(schema, codec, count, stored));
        expectReadOrRefused(() => read(content), REFUSAL);
      }),
      runs(),
    );
  });

  test('any JSON as a schema is read or refused', () => {
    const { node } = fc.letrec((tie) => ({
      node: fc.oneof(
        { maxDepth: 3 },
        fc.constantFrom('null', 'int', 'record', 'array', 'map', 'fixed', 'enum', 'a', null, -1, 0.5, true),
        fc.array(tie('node'), { maxLength: 3 }),
        fc.dictionary(fc.constantFrom('type', 'name', 'fields', 'items', 'values', 'size'), tie('node')),
        fc.record({ type: fc.constant('record'), fields: fc.array(tie('node'), { maxLength: 2 }) }),
      ),
    }));
    fc.assert(
      fc.property(node, bytes(), (schema, block) =>
        expectReadOrRefused(() => read(container(schema, 'null', 1, block)), REFUSAL),
      ),
      runs(),
    );
  });

  /** Each record has so many fields of the one before. */
  function chain(length, width) {
    const fields = Array.from({ length }, (_, at) => {
      const children = Array(width).fill({ name: 'x', type: at === 0 ? 'null' : `r${at - 1}` });
      return { name: `c${at}`, type: { type: 'record', name: `r${at}`, fields: children } };
    });
    return { type: 'record', name: 'all', fields };
  }

  test.each([
    ['records that multiply', chain(30, 10), 'null', 1, '00', /too many values/],
    ['records that nest by name', chain(5000, 1), 'null', 1, '00', /nested too deeply/],
    ['a billion nulls', { type: 'array', items: 'null' }, 'null', 1, '80a8d6b90700', /too many values/],
    ['snappy that claims 4 GB', 'int', 'snappy', 1, 'ffffffff0f0000000000', /block is damaged/],
    ['zstd that claims 2 GB', 'int', 'zstandard', 1, `${ZSTD_MAGIC}a00000007009000002`, /block is damaged/],
    ['zstd with a window of 1 GB', 'int', 'zstandard', 1, `${ZSTD_MAGIC}00a009000002`, /block is damaged/],
    ['a count that is too low', 'int', 'null', 1, '0204', /block is damaged/],
    ['a negative count', 'int', 'null', -1, '', /block is damaged/],
    ['a number of 65 bits', 'long', 'null', 1, 'ffffffffffffffffff03', /longer than 64 bits/],
  ])('refuses %s', (_, schema, codec, count, hex, message) => {
    const content = container(schema, codec, count, Buffer.from(hex, 'hex'));
    expect(() => read(content)).toThrow(message);
    expectReadOrRefused(() => read(content), message);
  });

  test('reads a block that libzstd compressed', () => {
    const frame = Buffer.from('28b52ffd60b80a550000180204060100b2d37743', 'hex');
    expect(read(container('int', 'zstandard', 3000, frame))).toEqual(Array(1000).fill([1, 2, 3]).flat());
  });

  test('a manifest that is cut anywhere is refused', async () => {
    const table = new ExampleTable({});
    const [manifest] = await table.files.manifests(await table.commit({ add: [dataFile('a')] }));
    const intact = await table.files.store.read(manifest.manifest_path);
    const afterHeader = intact.indexOf(intact.subarray(-16)) + 16;
    fc.assert(
      fc.property(fc.nat(intact.length - 1), (length) => {
        const entries = readManifest(intact.subarray(0, length), manifest, table.metadata);
        expect(() => [...entries]).toThrow('cannot be read: it ends early');
      }),
      { ...runs(4), examples: [[afterHeader]] },
    );
  });
});

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { lowerBound, upperBound } from '../../sinks/iceberg/format/bounds.js';
import { compareValues, decodeValue, encodeValue } from '../../src/lake/model/value.js';
import { transformFunction } from '../../src/lake/layout/transforms.js';

const micros = (iso) => BigInt(Date.parse(iso)) * 1000n;
const moment = micros('2017-11-16T22:31:08Z');
const hex = (bytes) => bytes && Buffer.from(bytes).toString('hex');

describe('transforms', () => {
  test.each([
    ['int', 34, 2017239379],
    ['long', 34n, 2017239379],
    ['decimal(4, 2)', 1420n, -500754589],
    ['date', 17486, -653330422],
    ['time', 81_068_000_000n, -662762989],
    ['timestamp', moment, -2047944441],
    ['timestamptz', moment + 1n, -1207196810],
    ['timestamp_ns', moment * 1000n + 1001n, -1207196810],
    ['string', 'iceberg', 1210000089],
    ['uuid', 'f79c3e09-677c-4bbd-a479-3f349cb785e7', 1488055340],
    ['fixed[4]', Buffer.of(0, 1, 2, 3), -188683207],
    ['binary', Buffer.of(0, 1, 2, 3), -188683207],
  ])("bucket hashes a %s to the spec's test value", (type, value, hash) => {
    expect(transformFunction('bucket[2147483647]', type)(value)).toBe(hash & 0x7fffffff);
  });

  test.each([
    ['truncate[10]', 'int', 1, 0],
    ['truncate[10]', 'int', -1, -10],
    ['truncate[10]', 'long', -1n, -10n],
    ['truncate[50]', 'decimal(4, 2)', 1065n, 1050n],
    ['truncate[3]', 'string', 'iceberg', 'ice'],
    ['truncate[2]', 'string', '😀😀😀', '😀😀'],
    ['truncate[3]', 'binary', Buffer.of(1, 2, 3, 4, 5), Buffer.of(1, 2, 3)],
    ['year', 'date', 17486, 47],
    ['month', 'timestamp', moment, 574],
    ['day', 'timestamptz', moment, 17486],
    ['hour', 'timestamp', moment, 419686],
    ['year', 'timestamp', -1n, -1],
    ['month', 'date', -1, -1],
    ['day', 'timestamp', -1n, -1],
    ['hour', 'timestamp_ns', -1n, -1],
    ['year', 'date', 2 ** 31 - 1, 5881580 - 1970],
    ['day', 'date', null, null],
  ])('%s of the %s %s', (transform, type, value, expected) => {
    expect(transformFunction(transform, type)(value)).toEqual(expected);
  });
});

describe('single values', () => {
  test.each([
    ['int', -2, 'feffffff'],
    ['long', 2n ** 62n + 1n, '0100000000000040'],
    ['decimal(9, 2)', 128n, '0080'],
    ['decimal(9, 2)', -128n, '80'],
    ['decimal(9, 2)', 0n, '00'],
    ['double', -0, '0000000000000080'],
    ['uuid', 'f79c3e09-677c-4bbd-a479-3f349cb785e7', 'f79c3e09677c4bbda4793f349cb785e7'],
  ])('the %s %s is stored as %s', (type, value, stored) => {
    expect(hex(encodeValue(type, value))).toBe(stored);
    expect(decodeValue(type, Buffer.from(stored, 'hex'))).toBe(value);
  });

  test('a bound written before its column was widened is still read', () => {
    expect(decodeValue('long', encodeValue('int', -7))).toBe(-7n);
    expect(decodeValue('double', encodeValue('float', 1.5))).toBe(1.5);
  });

  test('strings are ordered by their UTF-8 bytes, and -0 comes before 0', () => {
    expect(compareValues('string', '\uffff', '😀')).toBe(-1);
    expect(compareValues('double', -0, 0)).toBe(-1);
  });
});

describe('bounds', () => {
  test('shortened bounds still enclose the value', () => {
    const unit = fc.constantFrom('a', '\x7f', 'é', '\ud7ff', '\uffff', '\u{10ffff}');
    fc.assert(
      fc.property(fc.string({ unit, maxLength: 24, size: 'max' }), (text) => {
        const [lower, upper] = [lowerBound('string', text), upperBound('string', text)];
        expect(Buffer.compare(lower, Buffer.from(text))).toBeLessThanOrEqual(0);
        expect(Buffer.compare(upper, Buffer.from(text))).toBeGreaterThanOrEqual(0);
        expect([...new TextDecoder('utf-8', { fatal: true }).decode(upper)].length).toBeLessThanOrEqual(16);
      }),
    );
  });

  test('an upper bound that cannot be raised is left out, as is NaN', () => {
    expect(upperBound('string', '\u{10ffff}'.repeat(17))).toBeUndefined();
    expect(upperBound('binary', Buffer.alloc(17, 0xff))).toBeUndefined();
    expect(hex(upperBound('binary', Buffer.of(7, ...Buffer.alloc(16, 0xff))))).toBe('08');
    expect(lowerBound('double', NaN)).toBeUndefined();
  });
});

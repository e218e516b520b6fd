import { isUtf8 } from 'node:buffer';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { STAND_IN, STAND_IN_BASE } from '../../src/batch/stand-ins.js';
import { CopyFrames } from '../../src/postgres/copy-out.js';
import { SQL_ASCII } from '../../src/postgres/encoding.js';
import { fuzzOptions } from './settings.js';
import { damaged, damages, frame, joined, readSizes, reads } from './wire.js';

const END = joined(frame('c', Buffer.alloc(0)), frame('d', Buffer.from('late')));

const wires = fc
  .array(fc.tuple(fc.constantFrom('d', 'd', 'N'), fc.uint8Array({ maxLength: 12 })))
  .map((sent) => joined(...sent.map(([type, content]) => frame(type, content)), END));

function split(wire: Buffer, sizes: number[]) {
  const [data, others]: [Buffer[], Buffer[]] = [[], []];
  const frames = new CopyFrames((bytes) => others.push(bytes));
  for (const chunk of reads(wire, sizes)) {
    if (frames.ended) {
      others.push(chunk);
      continue;
    }
    const parts = frames.split(chunk);
    data.push(parts.data);
    if (frames.ended) others.push(parts.rest);
  }
  return { data: joined(...data), others: joined(...others) };
}

/** The same with the whole wire at hand. Undefined if a length is impossible. */
function splitWhole(wire: Buffer) {
  const [data, others]: [Buffer[], Buffer[]] = [[], []];
  for (let at = 0; at < wire.length;) {
    const type = String.fromCharCode(wire[at]!);
    if ('cEZ'.includes(type)) others.push(wire.subarray(at));
    if ('cEZ'.includes(type) || at + 5 > wire.length) break;
    const length = wire.readInt32BE(at + 1);
    if (length < 4 || (type !== 'd' && length >= 16 * 2 ** 20)) return undefined;
    if (type === 'd') data.push(wire.subarray(at + 5, at + 1 + length));
    else others.push(wire.subarray(at, at + 1 + length));
    at += 1 + length;
  }
  return { data: joined(...data), others: joined(...others) };
}

test('data and other messages are told apart wherever the reads fall, or an impossible length is refused', () => {
  fc.assert(
    fc.property(wires, fc.option(damages, { freq: 3 }), readSizes, (whole, damage, sizes) => {
      const wire = damage ? damaged(whole, damage) : whole;
      const expected = splitWhole(wire);
      if (expected) expect(split(wire, sizes)).toEqual(expected);
      else expect(() => split(wire, sizes)).toThrow(/^Malformed message in a COPY/);
    }),
    fuzzOptions(3000),
  );
});

test('any bytes of SQL_ASCII become UTF-8 that gives them back, wherever the reads fall', () => {
  const unit = fc.oneof(
    fc.nat(255).map((byte) => Buffer.of(byte)),
    fc.constantFrom('\\', 'é', '€', '😀', '\u{10FE81}').map((text) => Buffer.from(text)),
  );
  fc.assert(
    fc.property(fc.array(unit, { size: 'medium' }), readSizes, (units, sizes) => {
      const line = joined(...units, '\n');
      const text = joined(...[...reads(line, sizes)].map(SQL_ASCII.chunkTranslator()));
      expect(text).toEqual(SQL_ASCII.toUtf8(line));
      expect(isUtf8(text)).toBe(true);
      const parts = text.toString().split(STAND_IN);
      const bytes = parts.map((part, index) =>
        index % 2 ? Buffer.of(part.codePointAt(0)! - STAND_IN_BASE) : part,
      );
      expect(joined(...bytes)).toEqual(line);
    }),
    fuzzOptions(1000),
  );
});

import fc from 'fast-check';

export const uint = (value: number, bytes: number) =>
  Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex');

export const joined = (...parts: (string | Uint8Array)[]) =>
  Buffer.concat(parts.map((part) => Buffer.from(part)));

/** A message of Postgres's protocol. */
export const frame = (type: string, content: Uint8Array) =>
  joined(type, uint(content.length + 4, 4), content);

/** The sizes of a socket's reads, which repeat. */
export const readSizes = fc.array(fc.integer({ min: 1, max: 90 }), { minLength: 1 });

/** Copies, as from a socket. */
export function* reads(wire: Buffer, sizes: number[]): Iterable<Buffer> {
  for (let [at, turn] = [0, 0]; at < wire.length; turn++)
    yield Buffer.from(wire.subarray(at, (at += sizes[turn % sizes.length]!)));
}

/** Bytes that mean something in a header are likelier than the others. */
const junkByte = fc.oneof(fc.nat(255), fc.constantFrom(0, 1, 2, 0x7f, 0xff, ...Buffer.from('IUDNOKtnu')));

export const damages = fc.record({
  at: fc.noBias(fc.nat()),
  junk: fc.array(junkByte, { maxLength: 4 }),
  how: fc.constantFrom('overwrite', 'overwrite', 'insert', 'cut'),
});

export function damaged(bytes: Buffer, damage: { at: number; junk: number[]; how: string }): Buffer {
  const at = damage.at % (bytes.length + 1);
  const resume = { overwrite: at + damage.junk.length, insert: at, cut: bytes.length }[damage.how];
  return joined(bytes.subarray(0, at), Buffer.from(damage.junk), bytes.subarray(resume));
}

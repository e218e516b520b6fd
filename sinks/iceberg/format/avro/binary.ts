/** A manifest entry has six values for each column, so no real one comes near this limit. */
const MOST_VALUES_IN_A_DATUM = 1_000_000;
/** Nulls and empty records take no bytes, and other values at least one. */
const MOST_VALUES_PER_BYTE = 16;

/** Avro's primitive encodings. Longs are numbers where that is exact, and bigints beyond. */
export class Decoder {
  private at = 0;
  private values = 0;
  private valuesBeforeDatum = 0;

  constructor(private readonly buffer: Buffer) {}

  get remaining(): number {
    return this.buffer.length - this.at;
  }

  /** Reads one of a block's top-level values. */
  datum<T>(read: (from: Decoder) => T): T {
    this.valuesBeforeDatum = this.values;
    return read(this);
  }

  /** Counts every field and item that is read, so that no schema can make endless work of a few bytes. */
  countValues(count: number): void {
    this.values += count;
    const inDatum = this.values - this.valuesBeforeDatum;
    if (inDatum > MOST_VALUES_IN_A_DATUM || this.values > MOST_VALUES_PER_BYTE * (this.buffer.length + 64))
      throw new Error('a record holds too many values');
  }

  long(): number | bigint {
    const start = this.at;
    let zigzag = 0;
    for (let scale = 1; scale < 2 ** 49; scale *= 128) {
      const byte = this.byte();
      zigzag += (byte & 0x7f) * scale;
      if (byte < 0x80) return zigzag % 2 === 0 ? zigzag / 2 : -(zigzag + 1) / 2;
    }
    this.at = start;
    return this.wideLong();
  }

  private wideLong(): number | bigint {
    let zigzag = 0n;
    for (let shift = 0n; shift < 70n; shift += 7n) {
      const byte = this.byte();
      zigzag |= BigInt(byte & 0x7f) << shift;
      if (byte >= 0x80) continue;
      if (zigzag >> 64n > 0n) break;
      const value = (zigzag >> 1n) ^ -(zigzag & 1n);
      return Number.isSafeInteger(Number(value)) ? Number(value) : value;
    }
    throw new Error('a number is longer than 64 bits');
  }

  byte(): number {
    const byte = this.buffer[this.at++];
    if (byte === undefined) throw new Error('it ends early');
    return byte;
  }

  fixed(length: number): Buffer {
    if (!(length >= 0 && length <= this.remaining)) throw new Error('it ends early');
    return this.buffer.subarray(this.at, (this.at += length));
  }

  bytes(): Buffer {
    return this.fixed(Number(this.long()));
  }

  /** Calls back once for each item of an array or map. */
  items(read: () => void): void {
    for (let count = Number(this.long()); count !== 0; count = Number(this.long())) {
      // A negative count is followed by the block's size.
      if (count < 0) this.long();
      this.countValues(Math.abs(count));
      for (let left = Math.abs(count); left > 0; left--) read();
    }
  }
}

export class Encoder {
  private buffer = Buffer.allocUnsafe(4096);
  length = 0;

  private reserve(bytes: number): void {
    if (this.length + bytes <= this.buffer.length) return;
    const grown = Buffer.allocUnsafe(2 * (this.length + bytes));
    this.buffer.copy(grown, 0, 0, this.length);
    this.buffer = grown;
  }

  long(value: number | bigint): void {
    this.reserve(10);
    if (typeof value === 'number' && Math.abs(value) < 2 ** 30) {
      let rest = (value << 1) ^ (value >> 31);
      for (; rest > 0x7f; rest >>>= 7) this.buffer[this.length++] = (rest & 0x7f) | 0x80;
      this.buffer[this.length++] = rest;
      return;
    }
    let rest = (BigInt(value) << 1n) ^ (BigInt(value) >> 63n);
    for (; rest > 0x7fn; rest >>= 7n) this.buffer[this.length++] = Number(rest & 0x7fn) | 0x80;
    this.buffer[this.length++] = Number(rest);
  }

  fixed(bytes: Uint8Array): void {
    this.reserve(bytes.length);
    this.buffer.set(bytes, this.length);
    this.length += bytes.length;
  }

  bytes(bytes: Uint8Array): void {
    this.long(bytes.length);
    this.fixed(bytes);
  }

  /** What was written so far, valid until the next write. Writing then starts over. */
  take(): Buffer {
    const written = this.buffer.subarray(0, this.length);
    this.length = 0;
    return written;
  }
}

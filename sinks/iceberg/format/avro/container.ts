import { randomBytes } from 'node:crypto';
import { constants, deflateRawSync } from 'node:zlib';
import { Decoder, Encoder } from './binary.js';
import { type AvroType, compileReader, type KeyOf, type Write } from './codec.js';
import { decompressorFor } from './decompress.js';

const MAGIC = Buffer.from('Obj\x01', 'latin1');
const SYNC_BYTES = 16;
const BLOCK_BYTES = 256 * 1024;
const KEPT_READERS = { count: 64, schemaBytes: 16 * 1024 };

/** The records of an Avro object container file, decoded a block at a time. */
export function* readContainer(content: Buffer, keyOf: KeyOf): Generator<unknown> {
  const file = new Decoder(content);
  if (!MAGIC.equals(file.fixed(MAGIC.length))) throw new Error('it is not an Avro file');
  const header = new Map<string, Buffer>();
  file.items(() => header.set(file.bytes().toString(), file.bytes()));
  const sync = file.fixed(SYNC_BYTES);
  const decompress = decompressorFor(header.get('avro.codec')?.toString() ?? 'null');
  const read = readerOf(header.get('avro.schema'), keyOf);

  while (file.remaining > 0) {
    const count = Number(file.long());
    const stored = file.bytes();
    if (!sync.equals(file.fixed(SYNC_BYTES))) throw new Error('a block is damaged');
    const block = new Decoder(decompress(stored));
    if (count < 0 || count > block.remaining) throw new Error('a block is damaged');
    for (let left = count; left > 0; left--) yield block.datum(read);
    // Without this check, a damaged count would drop records in silence.
    if (block.remaining > 0) throw new Error('a block is damaged');
  }
}

/** All manifests of a kind have one schema, and compiling it takes longer than reading a small one. */
const readers = new Map<string, { keyOf: KeyOf; read: ReturnType<typeof compileReader> }>();

function readerOf(schema: Buffer | undefined, keyOf: KeyOf): ReturnType<typeof compileReader> {
  const text = schema?.toString('latin1') ?? '';
  const known = readers.get(text);
  if (known?.keyOf === keyOf) return known.read;
  const read = compileReader(parseSchema(schema), keyOf);
  if (readers.size >= KEPT_READERS.count) readers.clear();
  if (text.length <= KEPT_READERS.schemaBytes) readers.set(text, { keyOf, read });
  return read;
}

function parseSchema(json: Buffer | undefined): AvroType {
  try {
    return JSON.parse(String(json)) as AvroType;
  } catch (cause) {
    throw new Error('its schema is missing or is not JSON', { cause });
  }
}

export class ContainerWriter {
  private readonly file = new Encoder();
  private readonly block = new Encoder();
  private readonly sync = randomBytes(SYNC_BYTES);
  private recordsInBlock = 0;

  /** The header holds `avro.schema`, which `write` must match. */
  constructor(
    header: Record<string, string>,
    private readonly write: Write,
  ) {
    const entries = Object.entries({ ...header, 'avro.codec': 'deflate' });
    this.file.fixed(MAGIC);
    this.file.long(entries.length);
    for (const text of entries.flat()) this.file.bytes(Buffer.from(text));
    this.file.long(0);
    this.file.fixed(this.sync);
  }

  /** The size of the file without its open block. */
  get bytes(): number {
    return this.file.length;
  }

  add(record: unknown): void {
    this.write(this.block, record);
    this.recordsInBlock++;
    if (this.block.length >= BLOCK_BYTES) this.closeBlock();
  }

  finish(): Buffer {
    if (this.recordsInBlock > 0) this.closeBlock();
    return Buffer.from(this.file.take());
  }

  private closeBlock(): void {
    this.file.long(this.recordsInBlock);
    this.file.bytes(deflateRawSync(this.block.take(), { level: constants.Z_BEST_SPEED }));
    this.file.fixed(this.sync);
    this.recordsInBlock = 0;
  }
}

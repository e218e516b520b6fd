import { encodeValue } from '../../../../src/lake/model/value.js';
import type { Decoder, Encoder } from './binary.js';

export interface AvroField {
  name: string;
  type: AvroType;
  'field-id'?: number;
}

export type AvroType =
  | string
  | AvroType[]
  | {
      type: string;
      name?: string;
      fields?: AvroField[];
      items?: AvroType;
      values?: AvroType;
      size?: number;
      [attribute: string]: unknown;
    };

type ComplexType = Exclude<AvroType, string | AvroType[]>;

/** Names the property that holds a field. Iceberg identifies fields by id, and writers differ in names. */
export type KeyOf = (field: AvroField) => string;

export type Read = (from: Decoder) => unknown;
export type Write = (to: Encoder, value: unknown) => void;

/** A manifest's schema is about ten deep. */
const DEEPEST = 64;
const NAMED_KINDS = ['record', 'enum', 'fixed'];

const PRIMITIVE_READERS = new Map<string, Read>([
  ['null', () => undefined],
  ['boolean', (from) => from.byte() !== 0],
  ['int', (from) => from.long()],
  ['long', (from) => from.long()],
  ['enum', (from) => from.long()],
  ['float', (from) => from.fixed(4).readFloatLE()],
  ['double', (from) => from.fixed(8).readDoubleLE()],
  ['bytes', (from) => from.bytes()],
  ['string', (from) => from.bytes().toString()],
]);

/** Reads any Avro schema. NULL comes as undefined, and bytes are views of the input. */
export function compileReader(schema: AvroType, keyOf: KeyOf): Read {
  const named = new Map<string, { read: Read; height: number }>();
  let deepest = 0;
  const reach = (depth: number) => {
    if (depth > DEEPEST) throw new Error('its schema is nested too deeply');
    deepest = Math.max(deepest, depth);
  };

  function compile(type: AvroType | undefined, depth: number): Read {
    reach(depth);
    const inner = (each: AvroType | undefined) => compile(each, depth + 1);
    if (typeof type === 'string') {
      const { read = PRIMITIVE_READERS.get(type), height = 0 } = named.get(shortName(type)) ?? {};
      if (!read) throw new Error(`its schema has the unknown type ${type.slice(0, 100)}`);
      reach(depth + height);
      return read;
    }
    if (Array.isArray(type)) return unionReader(type.map(inner));
    if (!isWellFormed(type)) throw new Error('its schema is malformed');
    const outside = deepest;
    deepest = depth;
    const read = complexReader(type, keyOf, inner);
    if (type.name && NAMED_KINDS.includes(type.type))
      named.set(shortName(type.name), { read, height: deepest - depth });
    reach(outside);
    return read;
  }
  return compile(schema, 0);
}

const shortName = (name: string) => name.slice(name.lastIndexOf('.') + 1);

/** The schema comes from the file, so it may be any JSON. */
function isWellFormed(type: ComplexType | undefined): type is ComplexType {
  if (typeof type !== 'object' || type === null || typeof (type.name ?? '') !== 'string') return false;
  if (type.type === 'fixed') return Number.isSafeInteger(type.size);
  return type.type !== 'record' || (Array.isArray(type.fields) && type.fields.every((field) => field?.type));
}

function unionReader(branches: Read[]): Read {
  return (from) => {
    const read = branches[Number(from.long())];
    if (!read) throw new Error('a value does not match its schema');
    return read(from);
  };
}

function complexReader(
  type: ComplexType,
  keyOf: KeyOf,
  compile: (inner: AvroType | undefined) => Read,
): Read {
  if (type.type === 'fixed') return (from) => from.fixed(type.size!);
  if (type.type === 'record') {
    const fields = type.fields!.map((field) => ({ key: keyOf(field), read: compile(field.type) }));
    return (from) => {
      from.countValues(fields.length);
      const record: Record<string, unknown> = {};
      for (const { key, read } of fields) record[key] = read(from);
      return record;
    };
  }
  if (type.type !== 'array' && type.type !== 'map') return compile(type.type);
  const read = compile(type.items ?? type.values);
  const readItem: Read = type.type === 'map' ? (from) => ({ key: from.bytes(), value: read(from) }) : read;
  return (from) => {
    const items: unknown[] = [];
    from.items(() => items.push(readItem(from)));
    return items;
  };
}

/** Writes the schemas that `toAvro` makes, whose only unions are optional values. */
export function compileWriter(type: AvroType, keyOf: KeyOf): Write {
  if (Array.isArray(type)) {
    const write = compileWriter(type[1]!, keyOf);
    return (to, value) => {
      const present = value !== undefined && value !== null;
      to.long(present ? 1 : 0);
      if (present) write(to, value);
    };
  }
  const { type: kind, fields = [], items } = typeof type === 'string' ? { type } : type;
  switch (kind) {
    case 'record': {
      const parts = fields.map((field) => ({ key: keyOf(field), write: compileWriter(field.type, keyOf) }));
      return (to, record) => {
        for (const { key, write } of parts) write(to, (record as Record<string, unknown>)[key]);
      };
    }
    case 'array': {
      const write = compileWriter(items!, keyOf);
      return (to, value) => {
        const list = value as unknown[];
        if (list.length > 0) to.long(list.length);
        for (const item of list) write(to, item);
        to.long(0);
      };
    }
    case 'int':
    case 'long':
      return (to, value) => to.long(value as number | bigint);
    case 'string':
      return (to, value) => to.bytes(Buffer.from(value as string));
    case 'bytes':
      return (to, value) => to.bytes(value as Uint8Array);
    case 'fixed':
      return (to, value) => to.fixed(value as Uint8Array);
    default:
      // Avro and Iceberg encode booleans, floats and doubles alike.
      return (to, value) => to.fixed(encodeValue(kind, value as boolean | number));
  }
}

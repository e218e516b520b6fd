import thrift from 'thrift';

const { Type, MessageType } = thrift.Thrift;

/**
 * Thrift values with their wire types, in place of generated classes. A table that was read can so be sent back
 * with the fields of any Hive version intact.
 */
export type ThriftValue = { type: number } & (
  | { scalar: boolean | number | Buffer | thrift.Int64 }
  | { fields: Struct }
  | { itemType: number; items: ThriftValue[] }
  | { keyType: number; valueType: number; entries: [ThriftValue, ThriftValue][] }
);

/** Fields by their number. */
export type Struct = Record<number, ThriftValue | undefined>;

export const text = (value: string): ThriftValue => ({ type: Type.STRING, scalar: Buffer.from(value) });
export const int32 = (value: number): ThriftValue => ({ type: Type.I32, scalar: value });
export const int64 = (value: number): ThriftValue => ({ type: Type.I64, scalar: new thrift.Int64(value) });
export const struct = (fields: Struct): ThriftValue => ({ type: Type.STRUCT, fields });

export function structList(items: Struct[]): ThriftValue {
  return { type: Type.LIST, itemType: Type.STRUCT, items: items.map(struct) };
}

export function textList(items: string[]): ThriftValue {
  return { type: Type.LIST, itemType: Type.STRING, items: items.map(text) };
}

export function textMap(record: Record<string, string>): ThriftValue {
  const entries = Object.entries(record).map(([key, value]): [ThriftValue, ThriftValue] => [
    text(key),
    text(value),
  ]);
  return { type: Type.MAP, keyType: Type.STRING, valueType: Type.STRING, entries };
}

export const asText = (value?: ThriftValue) => (value && 'scalar' in value ? value.scalar.toString() : '');
export const asNumber = (value?: ThriftValue) => (value && 'scalar' in value ? Number(value.scalar) : NaN);
export const asStruct = (value?: ThriftValue): Struct => (value && 'fields' in value ? value.fields : {});
export const asList = (value?: ThriftValue): ThriftValue[] => (value && 'items' in value ? value.items : []);

export function asTextMap(value?: ThriftValue): Record<string, string> {
  const entries = value && 'entries' in value ? value.entries : [];
  return Object.fromEntries(entries.map(([key, item]) => [asText(key), asText(item)]));
}

export function encodeCall(method: string, args: Struct): Buffer {
  let encoded: Buffer | undefined;
  const protocol = new thrift.TBinaryProtocol(
    new thrift.TBufferedTransport(undefined, (bytes) => (encoded = bytes)),
  );
  protocol.writeMessageBegin(method, MessageType.CALL, 0);
  write(protocol, struct(args));
  protocol.writeMessageEnd();
  protocol.flush();
  return encoded!;
}

export interface ThriftReply {
  /** The server could not dispatch or finish the call, and `fields` is its explanation. */
  isFault: boolean;
  /** The result is field 0, and any other is a declared exception. */
  fields: Struct;
}

/** Undefined while more bytes are to come: the metastore's transport has no frames. */
export function decodeReply(bytes: Buffer): ThriftReply | undefined {
  // This transport is the library's reader of a buffer. It looks for no frame itself.
  const protocol = new thrift.TBinaryProtocol(new thrift.TFramedTransport(bytes), true);
  try {
    const { mtype } = protocol.readMessageBegin();
    return { isFault: mtype === MessageType.EXCEPTION, fields: asStruct(read(protocol, Type.STRUCT)) };
  } catch (error) {
    if ((error as Error).name === 'InputBufferUnderrunError') return undefined;
    throw error;
  }
}

const SCALARS = new Map<number, 'Bool' | 'Byte' | 'Double' | 'I16' | 'I32' | 'I64' | 'Binary'>([
  [Type.BOOL, 'Bool'],
  [Type.BYTE, 'Byte'],
  [Type.DOUBLE, 'Double'],
  [Type.I16, 'I16'],
  [Type.I32, 'I32'],
  [Type.I64, 'I64'],
  [Type.STRING, 'Binary'],
]);

function write(protocol: thrift.TProtocol, value: ThriftValue): void {
  if ('scalar' in value) {
    protocol[`write${SCALARS.get(value.type)!}`](value.scalar as never);
  } else if ('fields' in value) {
    for (const [id, field] of Object.entries(value.fields)) {
      if (!field) continue;
      protocol.writeFieldBegin('', field.type, Number(id));
      write(protocol, field);
    }
    protocol.writeFieldStop();
  } else if ('items' in value) {
    protocol.writeListBegin(value.itemType, value.items.length);
    for (const item of value.items) write(protocol, item);
  } else {
    protocol.writeMapBegin(value.keyType, value.valueType, value.entries.length);
    for (const item of value.entries.flat()) write(protocol, item);
  }
}

function read(protocol: thrift.TProtocol, type: thrift.Thrift.Type): ThriftValue {
  const scalar = SCALARS.get(type);
  if (scalar) return { type, scalar: protocol[`read${scalar}`]() };
  if (type === Type.STRUCT) {
    const fields: Struct = {};
    for (
      let field = protocol.readFieldBegin();
      field.ftype !== Type.STOP;
      field = protocol.readFieldBegin()
    ) {
      fields[field.fid] = read(protocol, field.ftype);
    }
    return { type, fields };
  }
  if (type === Type.MAP) {
    const { ktype, vtype, size } = protocol.readMapBegin();
    const entries = Array.from({ length: size }, (): [ThriftValue, ThriftValue] => [
      read(protocol, ktype),
      read(protocol, vtype),
    ]);
    return { type, keyType: ktype, valueType: vtype, entries };
  }
  if (type !== Type.LIST && type !== Type.SET) throw new Error(`unknown Thrift type ${type}`);
  const { etype, size } = protocol.readListBegin();
  return { type, itemType: etype, items: Array.from({ length: size }, () => read(protocol, etype)) };
}

import {
  type Field,
  type FieldType,
  kindOf,
  parseDecimalType,
  type StructType,
} from '../../../../src/lake/model/fields.js';
import type { AvroField, AvroType } from './codec.js';

const timestamp = (unit: string, utc: boolean) => ({
  type: 'long',
  logicalType: `timestamp-${unit}`,
  'adjust-to-utc': utc,
});

const PRIMITIVES: Record<string, AvroType> = {
  binary: 'bytes',
  date: { type: 'int', logicalType: 'date' },
  time: { type: 'long', logicalType: 'time-micros' },
  timestamp: timestamp('micros', false),
  timestamptz: timestamp('micros', true),
  timestamp_ns: timestamp('nanos', false),
  timestamptz_ns: timestamp('nanos', true),
};

/** The fewest bytes that hold every decimal of a precision. */
export function decimalBytes(precision: number): number {
  return Math.ceil((precision * Math.log2(10) + 1) / 8);
}

/** The Avro schema that Java's writer derives, down to the names of records: some engines go by them. */
export function toAvro(struct: StructType, recordName: string): AvroType {
  const fixedNames = new Set<string>();

  // A name may be defined only once, and PyIceberg cannot follow a reference to the first definition.
  function fixed(name: string, id: number, size: number, attributes: object = {}): AvroType {
    const unique = fixedNames.has(name) ? `${name}_${id}` : name;
    fixedNames.add(unique);
    return { type: 'fixed', name: unique, size, ...attributes };
  }

  function primitive(type: string, id: number): AvroType {
    const decimal = parseDecimalType(type);
    if (decimal) {
      const name = `decimal_${decimal.precision}_${decimal.scale}`;
      return fixed(name, id, decimalBytes(decimal.precision), { logicalType: 'decimal', ...decimal });
    }
    if (type === 'uuid') return fixed('uuid_fixed', id, 16, { logicalType: 'uuid' });
    if (kindOf(type) !== 'fixed') return PRIMITIVES[type] ?? type;
    const size = Number(/\d+/.exec(type)?.[0]);
    return fixed(`fixed_${size}`, id, size);
  }

  function record(name: string, fields: Field[]): AvroType {
    const names = new Set<string>();
    const converted = fields.map((field): AvroField => {
      let legal = legalName(field.name);
      while (names.has(legal)) legal += `_${field.id}`;
      names.add(legal);
      const type = convert(field.type, field.id);
      return {
        name: legal,
        ...(field.required ? { type } : { type: ['null', type], default: null }),
        ...(legal !== field.name && { 'iceberg-field-name': field.name }),
        'field-id': field.id,
      };
    });
    return { type: 'record', name, fields: converted };
  }

  function convert(type: FieldType, id: number): AvroType {
    if (typeof type === 'string') return primitive(type, id);
    if (type.type === 'struct') return record(`r${id}`, type.fields);
    if (type.type === 'list') {
      return {
        type: 'array',
        items: convert(type.element, type['element-id']),
        'element-id': type['element-id'],
      };
    }
    const items = record(`k${type['key-id']}_v${type['value-id']}`, [
      { id: type['key-id'], name: 'key', required: true, type: type.key },
      { id: type['value-id'], name: 'value', required: type['value-required'], type: type.value },
    ]);
    return { type: 'array', items, logicalType: 'map' };
  }

  return record(recordName, struct.fields);
}

function legalName(name: string): string {
  const escaped = name.replace(/\W/g, (unit) => `_x${unit.charCodeAt(0).toString(16).toUpperCase()}`);
  return /^\d/.test(escaped) ? `_${escaped}` : escaped;
}

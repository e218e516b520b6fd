import type { Operation } from '../../../batch/batch.js';
import { viewOf } from '../../../batch/copy-escapes.js';
import { SpoolWriter } from '../../../batch/spool-writer.js';
import type { LegacyEncoding } from '../../../postgres/encoding.js';
import {
  type ChangeKind,
  DELETE,
  INSERT,
  malformed,
  NULL,
  TEXT,
  UNCHANGED,
} from '../transport/message-format.js';
import type { Relation } from './pgoutput.js';

const NEW_TUPLE = 0x4e;
const OLD_KEY = 0x4b;
const OLD_TUPLE = 0x4f;
const LARGEST_KEPT_MESSAGE = 256 * 1024;

/** The last buffer's view is kept. A view is quick to read but slow to make, and one buffer holds many messages. */
let recent: { bytes: Buffer; view: DataView } | undefined;

/**
 * Turns pgoutput's tuples into the lines of one spool file. It covers a table's changes under one Relation
 * message, or those of all its partitions whose messages are alike.
 */
export class RelationSpool {
  readonly writer: SpoolWriter;
  readonly operations = new Set<Operation>();
  /** Indexes of the columns in which a value was left out as unchanged. */
  readonly unchanged = new Set<number>();
  /** Whether an update that may have changed the key left out an unchanged value. */
  movedUnchanged = false;
  /** Whether an insert left out a value. That happens when an update brings a row into a row filter. */
  incompleteInsert = false;
  /** For each column in which a value was omitted for its length, the size of the longest such message. */
  readonly omitted = new Map<number, number>();
  /** The `seq` of each partition's last line. */
  readonly lastSeqs = new Map<number, number>();
  private partition: number | undefined;
  /** Where each value of the old tuple starts in the current message, or 0 if it has none. */
  private readonly oldValues: number[];
  private lastOperation: Operation | undefined;

  constructor(
    readonly relation: Relation,
    path: string,
    private readonly encoding: LegacyEncoding | undefined,
    /** Whether each line ends with its partition. */
    readonly tellsPartitions: boolean,
  ) {
    this.writer = new SpoolWriter(path);
    this.oldValues = relation.columns.map(() => 0);
  }

  /** Has the next lines end with this partition. */
  notePartition(oid: number, seq: number): void {
    this.partition = oid;
    this.lastSeqs.set(oid, seq);
  }

  /** `leading` is the line's fields after the operation and `seq`, each preceded by a tab. */
  change(kind: ChangeKind, seq: number, leading: string, bytes: Buffer, start: number, end: number): void {
    if (recent?.bytes !== bytes) recent = { bytes, view: viewOf(bytes) };
    const message = recent.view;
    let offset = start;
    const tag = message.getUint8(offset);
    const hasOld = tag === OLD_KEY || tag === OLD_TUPLE;
    if (kind === (hasOld ? INSERT : DELETE)) throw malformed('a change has the wrong kind of row');
    if (hasOld) offset = this.line(kind === DELETE ? 'D' : 'O', seq, leading, message, offset, end, false);
    if (kind !== DELETE) {
      if (offset === end || message.getUint8(offset) !== NEW_TUPLE)
        throw malformed('a change lacks its new row');
      offset = this.line(kind === INSERT ? 'I' : 'U', seq, leading, message, offset, end, hasOld);
    }
    if (offset !== end) throw malformed('a change goes on after its row');
    if (end - start > LARGEST_KEPT_MESSAGE) recent = undefined;
  }

  truncation(seq: number, leading: string): void {
    this.startLine('T', seq, leading);
    this.relation.columns.forEach(() => this.writer.ascii('\t\\N'));
    this.endLine();
  }

  private endLine(): void {
    if (this.partition !== undefined) this.writer.count(this.partition);
    this.writer.endLine();
  }

  private startLine(operation: Operation, seq: number, leading: string): void {
    if (operation !== this.lastOperation) this.operations.add((this.lastOperation = operation));
    this.writer.ascii(operation);
    this.writer.count(seq);
    this.writer.ascii(leading);
  }

  private line(
    operation: Operation,
    seq: number,
    leading: string,
    message: DataView,
    start: number,
    end: number,
    afterOld: boolean,
  ): number {
    const { writer, oldValues } = this;
    if (start + 3 > end || message.getUint16(start + 1) !== oldValues.length) {
      throw malformed('a row does not have the columns of its table');
    }
    this.startLine(operation, seq, leading);
    let offset = start + 3;
    for (let column = 0; column < oldValues.length; column++) {
      const kind = offset < end ? message.getUint8(offset++) : 0;
      const oldValue = afterOld ? oldValues[column]! : 0;
      oldValues[column] = kind === TEXT ? offset : 0;
      if (kind === TEXT) {
        offset = this.value(message, offset, end);
      } else if (kind === NULL) {
        writer.ascii('\t\\N');
      } else if (kind !== UNCHANGED) {
        throw malformed('a value is neither text, NULL nor unchanged');
      } else if (oldValue > 0) {
        this.value(message, oldValue, end);
      } else {
        writer.ascii('\t\\U');
        this.unchanged.add(column);
        this.movedUnchanged ||= afterOld;
        this.incompleteInsert ||= operation === 'I';
      }
    }
    this.endLine();
    return offset;
  }

  private value(message: DataView, start: number, end: number): number {
    const length = start + 4 <= end ? message.getInt32(start) : -1;
    const valueEnd = start + 4 + length;
    if (length < 0 || valueEnd > end) throw malformed('a value is cut short');
    if (this.encoding) this.translated(this.encoding, message, start + 4, length);
    else this.writer.field(message, start + 4, valueEnd);
    return valueEnd;
  }

  private translated(encoding: LegacyEncoding, message: DataView, start: number, length: number): void {
    let ascii = 0;
    while (ascii < length && message.getInt8(start + ascii) >= 0) ascii++;
    if (ascii === length) return this.writer.field(message, start, start + length);
    const text = encoding.toUtf8(Buffer.from(message.buffer, message.byteOffset + start, length));
    this.writer.field(viewOf(text), 0, text.length);
  }
}

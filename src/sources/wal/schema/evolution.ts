import { isDeepStrictEqual } from 'node:util';
import type { PgType } from '../../../batch/shape.js';
import {
  type TableDefinition,
  type ColumnDefinition,
  leavesOf,
  type MemberDefinition,
} from './definition.js';

// The stream says nothing of DDL. Comparing two definitions must therefore prove that the rows are as they
// were, whatever happened in between. If that cannot be proved, the table is copied again.

/** Why changes to the table may be missing from the stream. */
export function findGap(before: TableDefinition, after: TableDefinition): string | undefined {
  if (before.oid !== after.oid) return 'the table was replaced';
  // A partitioned table leaves the publication once its leaves are known to be in it.
  const isHandedToLeaves =
    after.partitioned && after.byPartition && leavesOf(before).every((leaf) => leaf.membership);
  if (before.membership === after.membership || isHandedToLeaves) return undefined;
  return 'its entry in the publication changed';
}

/** Why rows may have changed without a message in the stream. */
export function findSilentChange(
  before: TableDefinition,
  after: TableDefinition,
  oldRowsLackDefaults: boolean,
): string | undefined {
  if (!isDeepStrictEqual(before.key, after.key)) return 'its key changed';
  const unseen = findUnseenPartitionChange(before, after);
  if (unseen) return unseen;

  const known = new Map(before.columns.map((column) => [column.id, column]));
  const filenodes = new Map(after.members.map(({ oid, filenode }) => [oid, filenode]));
  if (before.members.some(({ oid, filenode }) => (filenodes.get(oid) ?? filenode) !== filenode)) {
    // TRUNCATE and VACUUM FULL move the table too, but leave its columns alone.
    const touched = after.columns.filter((column) => known.get(column.id)?.version !== column.version);
    // A rewrite also touches every column that was once added with a default, which is not the one to name.
    const altered =
      touched.find((column) => !isDeepStrictEqual(known.get(column.id)?.type, column.type)) ?? touched[0];
    if (altered) return `Postgres rewrote the table while the column ${altered.name} changed`;
  }
  const matchesWholeRows = leavesOf(after).some(({ key = after.key }) => key.length === 0);
  for (const column of after.columns) {
    const old = known.get(column.id);
    const reason = old
      ? findAlteredValues(old, column)
      : findUnseenValues(column, before, oldRowsLackDefaults && matchesWholeRows);
    if (reason) return reason;
  }
  return undefined;
}

/** What has happened to the partitions, if that cannot be followed one partition at a time. */
function findUnseenPartitionChange(before: TableDefinition, after: TableDefinition): string | undefined {
  const members = new Map(after.members.map((member) => [member.oid, member]));
  if (before.byPartition) {
    if (before.byPartition !== after.byPartition) return 'its children or their keys changed';
    const rejoined = before.members.some(({ oid, filenode, joined }) => {
      return filenode === 0 && (members.get(oid)?.joined ?? joined) !== joined;
    });
    return rejoined ? 'a partitioned partition was attached anew' : undefined;
  }
  if (!after.partitioned) return after.byPartition && 'its children are now included';

  if (before.members.some(({ oid, joined }) => members.get(oid)?.joined !== joined))
    return 'a partition was detached or dropped';
  if (before.members.some(({ oid, filenode }) => members.get(oid)!.filenode !== filenode))
    return 'a partition was truncated or rewritten';
  // A table keeps its oid as its filenode until it is first truncated or rewritten.
  const known = new Set(before.members.map((member) => member.oid));
  const isRewritten = ({ oid, filenode }: MemberDefinition) => !known.has(oid) && filenode !== oid;
  return leavesOf(after).some(isRewritten) ? 'a partition was added' : undefined;
}

/** What has happened to the partitions of a table whose changes tell their partition. */
export interface PartitionChanges {
  added: number[];
  gone: number[];
  /** They were out of the publication for a time, so changes may be missing. */
  republished: number[];
  /** Their rows may have changed without a message in the stream. */
  altered: number[];
  /** They lie in other files, so a scan by block must start again. The stream tells if they were truncated. */
  moved: number[];
}

export function findPartitionChanges(before: TableDefinition, after: TableDefinition): PartitionChanges {
  const old = new Map(leavesOf(before).map((leaf) => [leaf.oid, leaf]));
  const leaves = leavesOf(after);
  const present = new Set(leaves.map(({ oid }) => oid));
  const staying = (differs: (was: MemberDefinition, is: MemberDefinition) => boolean) =>
    leaves.flatMap((leaf) => (old.has(leaf.oid) && differs(old.get(leaf.oid)!, leaf) ? leaf.oid : []));
  // A column that is added to a parent is merged with a child's own of that name, which has values already.
  const hasMergedColumn = (was: MemberDefinition, { outline }: MemberDefinition) =>
    !!outline?.columns.some(
      ([attnum, column]) => column > before.highestAttnum && attnum <= (was.outline ?? before).highestAttnum,
    );
  return {
    added: leaves.flatMap(({ oid }) => (old.has(oid) ? [] : oid)),
    gone: [...old.keys()].filter((oid) => !present.has(oid)),
    republished: staying((was, is) => (was.membership ?? before.membership) !== is.membership),
    altered: staying(
      (was, is) =>
        was.joined !== is.joined || !isDeepStrictEqual(was.key, is.key) || hasMergedColumn(was, is),
    ),
    moved: staying((was, is) => was.filenode !== is.filenode),
  };
}

function findAlteredValues(old: ColumnDefinition, column: ColumnDefinition): string | undefined {
  if ((old.excludedAs === undefined) !== (column.excludedAs === undefined))
    return '"exclude_columns" changed';
  if (column.excludedAs !== undefined) return undefined;
  if (!isDeepStrictEqual(old.computed, column.computed))
    return `the expression of the column ${column.name} changed`;
  if (!isWidening(old.type, column.type)) return `the type of the column ${column.name} changed`;
  const textForm = new Set(column.textForm);
  if (old.textForm.every((entry) => textForm.has(entry))) return undefined;
  return `the labels or fields in the type of the column ${column.name} changed`;
}

function findUnseenValues(
  column: ColumnDefinition,
  before: TableDefinition,
  needsCopyForDefault: boolean,
): string | undefined {
  if (column.excludedAs !== undefined) return undefined;
  if (column.id <= before.highestAttnum) return `the column ${column.name} is now published`;
  if (!column.backfilled || (column.initialDefault !== undefined && !needsCopyForDefault)) return undefined;
  return `the column ${column.name} was added with a default`;
}

const STRINGS = new Set(['text', 'varchar']);
const WIDEST_DECIMAL = 38;

/** Whether every stored value reads as before, after a change of type that Postgres made without a rewrite. */
function isWidening(old: PgType, type: PgType): boolean {
  if (old.builtin !== type.builtin) return false;
  if (old.element && type.element) return isWidening(old.element, type.element);
  if (old.name !== type.name) return old.builtin && STRINGS.has(old.name) && STRINGS.has(type.name);
  if (old.modifier === type.modifier || !old.builtin) return true;
  if (old.name === 'numeric') return type.modifier !== -1 && (type.modifier - 4) >> 16 <= WIDEST_DECIMAL;
  return old.name !== 'money';
}

/** New partitions that may have brought rows with them. */
export function attachedPartitions(before: TableDefinition, after: TableDefinition): number[] {
  const known = new Set(before.members.map((member) => member.oid));
  const added = after.members.filter((member) => !known.has(member.oid));
  // A partition that was created under a newly attached parent may have been filled before that was attached.
  const parentAttached = added.some((member) => !member.bornPartition && member.filenode === 0);
  return added.filter((member) => parentAttached || !member.bornPartition).map((member) => member.oid);
}

/** Whether a copy in progress, which reads by column name and disk block, may have read the wrong thing. */
export function disturbsCopy(before: TableDefinition, after: TableDefinition): boolean {
  const columns = new Map(after.columns.map((column) => [column.id, column]));
  const filenodes = new Map(after.members.map((member) => [member.oid, member.filenode]));
  return (
    before.columns.some((column) => columns.get(column.id)?.version !== column.version) ||
    (!before.byPartition && before.members.some((member) => filenodes.get(member.oid) !== member.filenode))
  );
}

/** Whether changes made under the two definitions are read in the same way. */
export function sameRelation(before: TableDefinition, after: TableDefinition): boolean {
  const essence = (definition: TableDefinition) => [
    definition.highestAttnum,
    definition.keyConstraint,
    definition.columns.map(({ id, name, typeOid, typmod, computed }) => [
      id,
      name,
      typeOid,
      typmod,
      !!computed,
    ]),
    definition.byPartition && definition.members.map(({ oid, outline }) => [oid, outline]),
  ];
  return isDeepStrictEqual(essence(before), essence(after));
}

/**
 * Relaxes a new definition for the older changes that the stream has yet to deliver. In those, a column that is
 * now NOT NULL may be NULL. A column that they lack needs the default that it was added with, which the
 * catalogs stop showing after a rewrite or a new partition.
 */
export function allowingOlderRows(before: TableDefinition, after: TableDefinition): TableDefinition {
  const known = new Map(before.columns.map((column) => [column.id, column]));
  const columns = after.columns.map((column) => {
    const old = known.get(column.id);
    const hidden = column.initialDefault === undefined && old?.typeOid === column.typeOid;
    return {
      ...column,
      notNull: column.notNull && old?.notNull === true,
      ...(hidden && old.initialDefault !== undefined && { initialDefault: old.initialDefault }),
    };
  });
  return { ...after, columns };
}

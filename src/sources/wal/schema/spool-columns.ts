import type { Spool } from '../../../batch/batch.js';
import { foldName } from '../../../batch/excluded-columns.js';
import { builtin, type Column, type PgType, type Shape } from '../../../batch/shape.js';
import type { Mode } from '../../../batch/table-settings.js';
import { columnOf, type Layout, shapeOf } from './definition.js';
import { guessColumns, identifyColumns } from './relation-columns.js';
import type { Relation } from '../decode/pgoutput.js';
import type { Segment } from '../decode/relation-spool.js';
import type { TableChanges } from '../decode/table-changes.js';

const TEXT = builtin('text');

/** Stands in a spool for a column that no shape has. Real ids stay below 1,601. */
const ignored = (index: number): Column => ({
  id: 10_000 + index,
  name: `ignored_${index}`,
  type: TEXT,
  notNull: false,
});

/**
 * Names the columns of a table's spooled changes, given every layout that they may have been made under.
 * Returns a reason instead if the changes cannot be applied for certain.
 */
export function finishSpools(
  changes: TableChanges,
  layouts: Layout[],
  mode: Mode,
): { shape: Shape; spools: Spool[] } | string {
  const newest = layouts.at(-1)!;
  const shape = shapeOf(newest);
  const columns = new Map(shape.columns.map((column) => [column.id, column]));
  if (mode === 'mirror') {
    const members = new Set(newest.members.map((member) => member.oid));
    if ([...changes.partitions].some((oid) => !members.has(oid))) return 'a partition came and went';
  } else {
    // A log keeps the last values of a column that has since been dropped.
    const last = new Map(layouts.flatMap((layout) => layout.columns).map((column) => [column.id, column]));
    for (const { id } of newest.columns) last.delete(id);
    for (const column of last.values()) {
      if (column.excludedAs !== undefined || newest.excludedNames?.includes(foldName(column.name))) continue;
      const others = [...columns.values()].filter(({ id }) => id !== column.id);
      let { name } = column;
      while (others.some((other) => other.name === name)) name += '_old';
      columns.set(column.id, { ...columnOf(column), name, notNull: false });
    }
  }

  const spools: Spool[] = [];
  for (const segment of changes.segments) {
    const { relation } = segment;
    const ids = mode === 'mirror' ? identifyColumns(relation, layouts) : guessColumns(relation, layouts);
    if (!ids) return 'its columns changed in a way that the stream does not tell';
    const doubt = mode === 'mirror' && findDoubt(segment, ids, layouts);
    if (doubt) return doubt;
    const spoolColumns = ids.map((id, index) => {
      const column = columns.get(id);
      if (!column) return ignored(index);
      const sent = relation.columns[index]!;
      return mode === 'mirror' ? column : { ...column, name: sent.name, type: typeThen(id, sent, layouts) };
    });
    const unchanged = [...segment.unchanged].map((index) => ids[index]!).filter((id) => columns.has(id));
    const content = { operations: [...segment.operations], unchanged };
    const spool = segment.writer.finish(changes.spoolKind, spoolColumns, content);
    const startsSecondHalf = spools.length === changes.secondHalfAt;
    spools.push({ ...spool, key: keyThen(relation, ids, newest), startsSecondHalf });
  }
  return { shape: { columns: [...columns.values()], key: shape.key }, spools };
}

/** A log's lines may be older than a retype. A type that came and went unseen is known only as text. */
function typeThen(id: number, { typeOid, typmod }: Relation['columns'][number], layouts: Layout[]): PgType {
  const alike = layouts.flatMap(({ columns }) =>
    columns.filter((each) => each.id === id && each.typeOid === typeOid),
  );
  return (alike.find((each) => each.typmod === typmod) ?? alike.at(-1))?.type ?? TEXT;
}

/** A partitioned table's message shows its own identity, while its partitions' are what counts. */
function keyThen(relation: Relation, ids: number[], { partitioned }: Layout): number[] | undefined {
  if (relation.fullIdentity || partitioned) return undefined;
  return ids.filter((_, index) => relation.columns[index]!.inIdentity);
}

/** Why a mirror cannot be sure of the rows that these changes replace, or of those that they add. */
function findDoubt({ relation, operations, incompleteInsert }: Segment, ids: number[], layouts: Layout[]) {
  if (incompleteInsert) return 'a row entered the row filter without its large values';
  if (!operations.has('U') && !operations.has('D')) return undefined;
  const newest = layouts.at(-1)!;
  const { key, keyConstraint } = newest;
  const identity = keyThen(relation, ids, newest);
  if (!identity) {
    const unbroken = layouts.every((layout) => layout.keyConstraint === keyConstraint);
    return unbroken ? undefined : 'its key was dropped and made again';
  }
  const isKey = key.length > 0 && key.length === identity.length && identity.every((id) => key.includes(id));
  return isKey ? undefined : 'its replica identity changed';
}

import type { Spool } from '../../../batch/batch.js';
import { foldName } from '../../../batch/excluded-columns.js';
import { builtin, type Column, type PgType, type Shape } from '../../../batch/shape.js';
import type { Mode } from '../../../batch/table-settings.js';
import type { Relation } from '../decode/pgoutput.js';
import type { RelationSpool } from '../decode/relation-spool.js';
import type { TableChanges } from '../decode/table-changes.js';
import { columnOf, type TableDefinition, shapeOf } from './definition.js';
import { guessColumns, identifyColumns } from './relation-columns.js';

const TEXT = builtin('text');

/** A placeholder for a spooled column that the sink is not to take. Real ids stay below 1,601. */
const ignored = (index: number): Column => ({
  id: 10_000 + index,
  name: `ignored_${index}`,
  type: TEXT,
  notNull: false,
});

/**
 * Names the columns of a table's spooled changes, given every definition that they may have been made under.
 * Returns a reason instead if the changes cannot be applied for certain.
 */
export function finishSpools(
  changes: TableChanges,
  definitions: TableDefinition[],
  mode: Mode,
): { shape: Shape; spools: Spool[] } | string {
  const newest = definitions.at(-1)!;
  const shape = shapeOf(newest);
  const columns = new Map(shape.columns.map((column) => [column.id, column]));
  if (mode === 'mirror') {
    const members = new Set(newest.members.map((member) => member.oid));
    if ([...changes.partitions].some((oid) => !members.has(oid))) return 'a partition came and went';
  } else {
    // A log table keeps the last values of a column that has since been dropped.
    const last = new Map(
      definitions.flatMap((definition) => definition.columns).map((column) => [column.id, column]),
    );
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
  for (const relationSpool of changes.spools) {
    const { relation } = relationSpool;
    const ids =
      mode === 'mirror' ? identifyColumns(relation, definitions) : guessColumns(relation, definitions);
    if (!ids) return 'its columns changed in a way that the stream does not tell';
    const doubt = mode === 'mirror' && findDoubt(relationSpool, ids, definitions);
    if (doubt) return doubt;
    const spoolColumns = ids.map((id, index) => {
      const column = columns.get(id);
      if (!column) return ignored(index);
      const sent = relation.columns[index]!;
      return mode === 'mirror'
        ? column
        : { ...column, name: sent.name, type: typeWhenSent(id, sent, definitions) };
    });
    const unchanged = [...relationSpool.unchanged]
      .map((index) => ids[index]!)
      .filter((id) => columns.has(id));
    const content = { operations: [...relationSpool.operations], unchanged };
    const spool = relationSpool.writer.finish(changes.spoolKind, spoolColumns, content);
    const startsSecondHalf = spools.length === changes.secondHalfAt;
    spools.push({ ...spool, key: keyWhenSent(relation, ids, newest), startsSecondHalf });
  }
  return { shape: { columns: [...columns.values()], key: shape.key }, spools };
}

/** A log table's changes may be older than a change of type. A type that no catalog poll saw is read as text. */
function typeWhenSent(
  id: number,
  { typeOid, typmod }: Relation['columns'][number],
  definitions: TableDefinition[],
): PgType {
  const alike = definitions.flatMap(({ columns }) =>
    columns.filter((each) => each.id === id && each.typeOid === typeOid),
  );
  return (alike.find((each) => each.typmod === typmod) ?? alike.at(-1))?.type ?? TEXT;
}

/**
 * The replica identity under which the changes were sent. It is unknown for a partitioned table, whose Relation
 * message shows the parent's identity although each partition uses its own.
 */
function keyWhenSent(
  relation: Relation,
  ids: number[],
  { partitioned }: TableDefinition,
): number[] | undefined {
  if (relation.fullIdentity || partitioned) return undefined;
  return ids.filter((_, index) => relation.columns[index]!.inIdentity);
}

/** Says why a mirror cannot be sure which rows these changes replace, or that the rows they add are complete. */
function findDoubt(
  { relation, operations, incompleteInsert }: RelationSpool,
  ids: number[],
  definitions: TableDefinition[],
) {
  if (incompleteInsert) return 'a row entered the row filter without its large values';
  if (!operations.has('U') && !operations.has('D')) return undefined;
  const newest = definitions.at(-1)!;
  const { key, keyConstraint } = newest;
  const identity = keyWhenSent(relation, ids, newest);
  if (!identity) {
    const unbroken = definitions.every((definition) => definition.keyConstraint === keyConstraint);
    return unbroken ? undefined : 'its key was dropped and made again';
  }
  const isKey = key.length > 0 && key.length === identity.length && identity.every((id) => key.includes(id));
  return isKey ? undefined : 'its replica identity changed';
}

import type { Column, Shape } from '../../../batch/shape.js';

/**
 * A source table as the system catalogs define it at one moment, with all that decides whether the lake's rows
 * plus the stream's changes still equal the table. It is stored as JSON, in checkpoints and copy plans.
 */
export interface TableDefinition {
  oid: number;
  /** The columns that the stream carries, in its order, and among them those that are `computed`. */
  columns: ColumnDefinition[];
  /** The highest attnum so far, counting dropped columns too. */
  highestAttnum: number;
  /** The ids of the key's columns. It is empty if rows are matched by all their values. */
  key: number[];
  /**
   * The oid of the constraint behind the key. Under REPLICA IDENTITY FULL, Postgres goes on publishing while
   * the constraint is dropped, so a new oid means that the key may not have been unique for a time.
   */
  keyConstraint?: number;
  partitioned: boolean;
  /**
   * Set if its partitions or inheriting children are published one by one, so that the stream tells which of them a
   * change is to. See `Shape.partitions` for the values.
   */
  byPartition?: Shape['partitions'];
  /** The table itself, and its partitions or included children at any depth. */
  members: MemberDefinition[];
  /** The oid of the table's entry in the publication. It differs if the table was unpublished for any time.
   * It is empty if only its partitions are published. */
  membership: string;
  /** The ids of the columns that its publication's column list leaves out. */
  unlistedColumns?: number[];
  /** Excluded columns that are gone. One that returns under such a name is excluded again. */
  droppedExclusions?: DroppedExclusion[];
  /**
   * For a log table: the folded names under which no value may be exported, whether or not a column has them
   * now.
   */
  excludedNames?: string[];
}

/** A definition that DDL has replaced. Changes before the position `until` may have been made under it. */
export interface EarlierDefinition {
  layout: TableDefinition;
  until: string;
}

export interface Excluded {
  /** The name that the column had when `exclude_columns` first matched it. */
  excludedAs: string;
  /**
   * The table whose `exclude_columns` matched it, if the rows came from another table by a rename or as a
   * partition.
   */
  excludedIn?: string;
}

export interface DroppedExclusion extends Excluded {
  name: string;
}

export interface ColumnDefinition extends Column, Partial<Excluded> {
  typeOid: number;
  typmod: number;
  version: string;
  textForm: string[];
  /** Whether some rows that are older than the column show a default in it. */
  backfilled: boolean;
  /** Set for a generated column that the stream lacks. */
  computed?: Computation;
}

export interface Computation {
  /** A digest of the expression. */
  expression: string;
  /** The ids of the columns that it reads. */
  inputs: number[];
}

export interface MemberDefinition {
  oid: number;
  /** Zero for a partitioned table, which holds no rows itself. */
  filenode: number;
  joined: string;
  bornPartition: boolean;
  /** The oid of its own entry in the publication, if it is to have one. It is empty until it has. */
  membership?: string;
  /** With `own-keys`: the ids of the table's columns that are its key. */
  key?: number[];
  /** Its own columns in the stream, where their attnums differ from the table's or it has more. */
  outline?: {
    highestAttnum: number;
    /** `column` is the id of the table's column, or zero for one that only this member has. */
    columns: [attnum: number, column: number, typeOid: number][];
  };
}

/** The members that hold rows. */
export const leavesOf = ({ members }: TableDefinition): MemberDefinition[] =>
  members.filter(({ filenode }) => filenode !== 0);

/** The key by which the rows of one member are told apart. */
export function keyOfMember(definition: TableDefinition, oid: number): number[] {
  if (definition.byPartition !== 'own-keys') return definition.key;
  return definition.members.find((member) => member.oid === oid)?.key ?? [];
}

export function columnOf({ id, name, type, notNull, initialDefault }: ColumnDefinition): Column {
  return initialDefault === undefined
    ? { id, name, type, notNull }
    : { id, name, type, notNull, initialDefault };
}

/** The columns and key that the sink gets. */
export function shapeOf(definition: TableDefinition): Shape {
  const columns = definition.columns.filter((column) => column.excludedAs === undefined).map(columnOf);
  return {
    columns,
    key: definition.key,
    ...(definition.byPartition && { partitions: definition.byPartition }),
  };
}

import type { Column, Shape } from '../../../batch/shape.js';

/**
 * A source table as the system catalogs define it at one moment, with all that decides whether the lake's rows
 * plus the stream's changes still equal the table. It is stored as JSON, in checkpoints and copy plans.
 */
export interface TableDefinition {
  oid: number;
  /** The columns that the stream carries, in its order. */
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
  /** The table itself, and its partitions at any depth. */
  members: MemberDefinition[];
  /** The oid of the table's entry in the publication. It differs if the table was unpublished for any time. */
  membership: string;
  /** Excluded columns that are gone. One that returns under such a name is excluded again. */
  droppedExclusions?: DroppedExclusion[];
  /**
   * For a log table: the folded names under which no value may be exported, whether or not a column has them
   * now.
   */
  excludedNames?: string[];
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
}

interface MemberDefinition {
  oid: number;
  filenode: number;
  joined: string;
  bornPartition: boolean;
}

export function columnOf({ id, name, type, notNull, initialDefault }: ColumnDefinition): Column {
  return initialDefault === undefined
    ? { id, name, type, notNull }
    : { id, name, type, notNull, initialDefault };
}

/** The columns and key that the sink gets. */
export function shapeOf(definition: TableDefinition): Shape {
  const columns = definition.columns.filter((column) => column.excludedAs === undefined).map(columnOf);
  return { columns, key: definition.key };
}

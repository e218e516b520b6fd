import type { Column, Shape } from '../../../batch/shape.js';

/** All that decides whether the rows in the lake, plus the changes in the stream, still equal a table. */
export interface Layout {
  oid: number;
  /** The columns that the stream carries, in its order. */
  columns: LayoutColumn[];
  /** Counts dropped columns too. */
  highestAttnum: number;
  key: number[];
  /** The constraint behind the key. Under REPLICA IDENTITY FULL, Postgres goes on publishing without it. */
  keyConstraint?: number;
  partitioned: boolean;
  members: LayoutMember[];
  /** Differs if the table was out of the publication for any time. */
  membership: string;
  /** Excluded columns that are gone. One that returns under such a name is excluded again. */
  droppedExclusions?: DroppedExclusion[];
  /** Of a log: the folded names under which no value may leave, whether or not a column has them now. */
  excludedNames?: string[];
}

export interface Excluded {
  /** The name that the column had when `exclude_columns` first matched it. */
  excludedAs: string;
  /** The table whose list that was, if the rows came here from another by a rename or as a partition. */
  excludedIn?: string;
}

export interface DroppedExclusion extends Excluded {
  name: string;
}

export interface LayoutColumn extends Column, Partial<Excluded> {
  typeOid: number;
  typmod: number;
  version: string;
  textForm: string[];
  /** Some rows older than the column show a value in it. */
  backfilled: boolean;
}

interface LayoutMember {
  oid: number;
  filenode: number;
  joined: string;
  bornPartition: boolean;
}

export function columnOf({ id, name, type, notNull, initialDefault }: LayoutColumn): Column {
  return initialDefault === undefined
    ? { id, name, type, notNull }
    : { id, name, type, notNull, initialDefault };
}

export function shapeOf(layout: Layout): Shape {
  const columns = layout.columns.filter((column) => column.excludedAs === undefined).map(columnOf);
  return { columns, key: layout.key };
}

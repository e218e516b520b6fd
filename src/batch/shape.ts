/** A Postgres type with its domains resolved to their base. */
export interface PgType {
  /** `pg_type.typname`, such as `int8`, `numeric` or `hstore`. An array's is its element's plus `[]`. */
  name: string;
  /** False for enums, composites and extension types, whose names may shadow built-in ones. */
  builtin: boolean;
  /** `atttypmod`, or -1. For `money`, the number of fraction digits in the application's locale. */
  modifier: number;
  /** Names of the domains passed on the way to the base, outermost first. */
  domains?: string[];
  /** For an array. */
  element?: PgType;
  /** For an array whose elements are not separated by a comma. */
  delimiter?: string;
}

export const builtin = (name: string): PgType => ({ name, builtin: true, modifier: -1 });

export interface Column {
  /** Survives renames: the `attnum`. */
  id: number;
  name: string;
  type: PgType;
  notNull: boolean;
  /** Postgres's text for what rows older than the column show, if that is not NULL. */
  initialDefault?: string;
}

export interface Shape {
  columns: Column[];
  /** Ids of the columns that tell rows apart at every moment. Empty if only the whole row does. */
  key: number[];
  /** The database is not in UTF8, so a stand-in in a text is for a byte that has no character. */
  standIns?: boolean;
  /**
   * Set if Postgres sends the rows of each partition or inheriting child apart. Spools then have the column
   * `SOURCE_PARTITION`, which a mirror remembers. With `own-keys`, a key is unique only within its partition, so `key`
   * is empty and each spool names its own.
   */
  partitions?: 'shared-key' | 'own-keys';
}

/** The oid of the partition or inheriting child that holds a row. Its id is beyond any `attnum`. */
export const SOURCE_PARTITION: Column = {
  id: 200_001,
  name: '_source_partition',
  type: builtin('int8'),
  notNull: false,
};

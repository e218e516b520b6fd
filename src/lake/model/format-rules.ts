import type { TableSettings } from '../../batch/table-settings.js';
import type { FieldType } from './fields.js';
import type { ColumnType } from './value-type.js';

/** What the columns of a table format can hold, and how they can change without a rewrite of the data files. */
export interface FormatRules {
  /** For messages: `Iceberg`. */
  name: string;
  /** The type for a new column that would have the type `wanted`. A format without that type picks another. */
  storedType(wanted: ColumnType): ColumnType;
  /** Whether a field can change from one primitive type to a wider one. */
  canPromote(from: FieldType, to: FieldType): boolean;
  /**
   * Whether readers find a file's columns by name, and not by field id. A field then keeps its name for good, and no
   * other field may take that name while old files exist. A mirror asks for a new copy instead, and any other table
   * gets a new field with a free name.
   */
  readsByName: boolean;
  /** Whether a table that is written with these settings can give a field an `initial-default`. */
  supportsDefaults(settings: TableSettings): boolean;
}

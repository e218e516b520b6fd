/** A field and a transform of its values. */
export interface LayoutTerm {
  sourceId: number;
  /** `identity`, `year`, `month`, `day`, `hour`, `bucket[N]`, `truncate[W]`, or `void` for a term that is always NULL. */
  transform: string;
}

export interface SortTerm extends LayoutTerm {
  descending: boolean;
  nullsFirst: boolean;
}

/** How a table's new rows are split into files, and how they are ordered inside each. */
export interface TableLayout {
  /** Tells this partitioning from the table's earlier ones. */
  specId: number;
  partitionBy: LayoutTerm[];
  /** Tells this order from the table's earlier ones. */
  sortOrderId: number;
  sortBy: SortTerm[];
  /** The size of data files that the table itself asks for. The setting `target_file_bytes` wins over it. */
  targetFileBytes?: number;
}

import type { TableChanges } from '../decode/table-changes.js';

/** A table's changes that are on the local disk and not yet in the lake. */
export class HeldChanges {
  /** Where the router appends. */
  current: TableChanges;
  /** Whole transactions, oldest first. A flush leaves them here if a copy of some partitions has begun meanwhile. */
  sealed: readonly TableChanges[] = [];

  constructor(private readonly create: (seq: number) => TableChanges) {
    this.current = create(0);
  }

  /** Only between two transactions. */
  seal(): void {
    if (this.current.isEmpty) return;
    this.sealed = [...this.sealed, this.current];
    this.current = this.create(this.current.seq);
  }

  removeSealed(): void {
    for (const changes of this.sealed) changes.remove();
    this.sealed = [];
  }

  /** The changes that follow are numbered from after `seq`. */
  removeAll(seq = 0): void {
    this.removeSealed();
    this.current.remove();
    this.current = this.create(seq);
  }
}

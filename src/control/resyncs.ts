import type { Database } from '../postgres/database.js';
import type { ResyncRequest, ResyncRequests } from '../sources/source.js';
import type { Lease } from './lease.js';

export class Resyncs implements ResyncRequests {
  /** Completed requests are remembered, because a read of the configs that began earlier may still list them. */
  private readonly completed = new Set<string>();

  constructor(
    private readonly database: Database,
    private readonly lease: Lease,
    private requests: ResyncRequest[],
  ) {}

  /** Returns whether any request is new. */
  update(requests: ResyncRequest[]): boolean {
    const known = new Set(this.requests.map((request) => request.id));
    this.requests = requests;
    return requests.some((request) => !known.has(request.id));
  }

  pending(): ResyncRequest[] {
    return this.requests.filter((request) => !this.completed.has(request.id));
  }

  async complete(ids: string[]): Promise<void> {
    if (ids.length === 0) return;
    await this.database.transaction(async (transaction) => {
      await this.lease.fence(transaction);
      await transaction.query('DELETE FROM tide.relay_resyncs WHERE id = ANY ($1::bigint[])', [ids]);
    });
    for (const id of ids) this.completed.add(id);
  }
}

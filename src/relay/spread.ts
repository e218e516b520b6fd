interface Replica {
  id: string;
  capacity: number;
  /** How many pipelines it runs. */
  load: number;
}

export interface Share {
  /** The free pipelines that are this replica's to take. */
  take: string[];
  /** How many of its own it should hand to replicas that have at least two fewer. */
  surplus: number;
}

/**
 * This replica's part in spreading the pipelines evenly. Every replica computes the same plan from the same
 * facts, so they need not talk to each other.
 */
export function shareOf(self: string, replicas: Replica[], free: string[]): Share {
  const plan = replicas.map((replica) => ({ ...replica }));
  const byLoad = () => plan.sort((a, b) => a.load - b.load || (a.id < b.id ? -1 : 1));
  const idlest = () => byLoad().find((replica) => replica.load < replica.capacity);
  const share: Share = { take: [], surplus: 0 };
  for (const pipeline of free) {
    const taker = idlest();
    if (!taker) break;
    taker.load++;
    if (taker.id === self) share.take.push(pipeline);
  }
  for (let taker = idlest(); taker; taker = idlest()) {
    const busiest = plan.at(-1)!;
    if (busiest.load - taker.load < 2) break;
    busiest.load--;
    taker.load++;
    if (busiest.id === self) share.surplus++;
  }
  return share;
}

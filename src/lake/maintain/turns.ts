import type { LimitFunction } from 'p-limit';
import type { MaintainedTable } from '../model/maintenance-job.js';

/** How many tables may be worked on at once, and how many may be committed to besides. */
export interface TurnLimits {
  work: LimitFunction;
  commits: LimitFunction;
}

/**
 * Runs background work on a table in its turn, and passes the turn on while the work waits for the table's lock. A
 * delivery holds the locks of all its tables. Work that kept its turn would so make one commit for each delivery,
 * however many tables need one.
 */
export async function sharingTurns(
  limits: TurnLimits,
  table: MaintainedTable,
  work: (table: MaintainedTable) => Promise<void>,
): Promise<void> {
  const takeTurn = () =>
    new Promise<() => void>((granted) => void limits.work(() => new Promise<void>((end) => granted(end))));
  let endTurn = await takeTurn();
  const exclusive: MaintainedTable['exclusive'] = async (locked) => {
    endTurn();
    try {
      return await table.exclusive(() => limits.commits(locked));
    } finally {
      endTurn = await takeTurn();
    }
  };
  try {
    await work({ ...table, exclusive });
  } finally {
    endTurn();
  }
}

import { expect } from 'vitest';
import type { Sink } from '../../src/batch/sink.js';
import { TidebergError } from '../../src/errors.js';
import { eventually } from '../support/wait-for.js';
import type { FedTable, Rig } from './rig.js';

/** A sink that delivers, but whose backfills fail just before each commit. Only they ask its context for the fence. */
export function stalledSink(rig: Rig): Sink {
  return rig.sink({ fence: () => Promise.reject(new TidebergError('unavailable', 'Stalled.')) });
}

export async function backfilled({ sink, source }: FedTable): Promise<void> {
  await eventually(() => expect(sink.backfillOf(source)).toBeUndefined());
}

/** Hands the table to another sink, as after a kill. */
export async function restart(table: FedTable, sink: Sink): Promise<void> {
  await table.sink.close();
  table.sink = sink;
  await sink.open(table.source);
  await sink.claim(table.source, { takeOver: false });
}

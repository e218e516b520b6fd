import { deflateRawSync, inflateRawSync } from 'node:zlib';
import type { Positions } from '../work/positions.js';

/** The stored rows that a piece of a copy found to be equal to its own, by the path of their data file. */
export type KeptRows = Map<string, Positions>;

/** Each pair is the number of rows to skip, and then the number to keep. */
type StoredRuns = [path: string, runs: number[]][];

/** Rows mostly lie in the lake in the order in which Postgres has them, so a few runs describe a whole piece. */
export function encodeKeptRows(kept: KeptRows): Uint8Array {
  const stored: StoredRuns = [...kept].map(([path, positions]) => {
    const runs: number[] = [];
    let end = 0;
    for (const position of positions) {
      if (position === end && runs.length > 0) runs[runs.length - 1]!++;
      else runs.push(position - end, 1);
      end = position + 1;
    }
    return [path, runs];
  });
  return deflateRawSync(JSON.stringify(stored));
}

export function decodeKeptRows(content: Uint8Array): KeptRows {
  const stored = JSON.parse(inflateRawSync(content).toString()) as StoredRuns;
  return new Map(stored.map(([path, runs]) => [path, positionsOf(runs)]));
}

function positionsOf(runs: number[]): Positions {
  const positions = new Uint32Array(runs.reduce((sum, run, index) => sum + (index % 2) * run, 0));
  for (let at = 0, filled = 0, position = 0; at < runs.length; at += 2) {
    position += runs[at]!;
    for (let left = runs[at + 1]!; left > 0; left--) positions[filled++] = position++;
  }
  return positions;
}

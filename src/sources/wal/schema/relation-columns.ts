import { foldName } from '../../../batch/excluded-columns.js';
import type { Relation } from '../decode/pgoutput.js';
import type { TableDefinition } from './definition.js';

// Works out which columns a Relation message means. It names them but has no attnums, and it may date from any
// moment between the oldest definition and the newest. Names prove nothing, since columns are renamed. Their
// order does: columns never move, new ones come last, and dropped ones never return.

interface ColumnCandidate {
  id: number;
  /** Empty for a column that was added and dropped between two catalog polls. */
  typeOids: Set<number>;
  names: Set<string>;
  inOldest: boolean;
  inNewest: boolean;
  /** Whether it is excluded in the last definition that has it. */
  excluded: boolean;
}

/** Stands for a column that is gone by now. */
const DROPPED = 0;

/** The id of each of the relation's columns, or undefined unless there is exactly one possible answer. */
export function identifyColumns(relation: Relation, definitions: TableDefinition[]): number[] | undefined {
  const candidates = candidatesOf(definitions);
  const lastCertain = candidates.findLastIndex((candidate) => candidate.inOldest && candidate.inNewest);
  const memo = new Map<number, string[]>();

  /** Up to two distinct ways to place the columns from `column` on, using the candidates from `next` on. */
  const place = (column: number, next: number): string[] => {
    if (column === relation.columns.length) return next > lastCertain ? [''] : [];
    const candidate = candidates[next];
    if (!candidate) return [];
    const key = column * candidates.length + next;
    let ways = memo.get(key);
    if (ways) return ways;
    const fits = candidate.typeOids.size === 0 || candidate.typeOids.has(relation.columns[column]!.typeOid);
    const id = candidate.inNewest ? candidate.id : DROPPED;
    const using = fits ? place(column + 1, next + 1).map((rest) => `${id},${rest}`) : [];
    const skipping = candidate.inNewest ? [] : place(column, next + 1);
    ways = [...new Set([...using, ...skipping])].slice(0, 2);
    memo.set(key, ways);
    return ways;
  };

  const [only, other] = place(0, 0);
  return only === undefined || other !== undefined ? undefined : only.split(',').slice(0, -1).map(Number);
}

/** The penalty for a guess that leaves a column of either side unmatched. It outweighs any score for likeness. */
const UNFIT = 1e6;

interface Guess {
  score: number;
  id?: number;
  rest?: Guess;
}

/**
 * Returns the likeliest id of each column, for a log table, which cannot be copied again when in doubt. Among
 * the answers that the order allows, it prefers matching names, then matching types, then columns that still
 * exist. Dropped columns keep their ids. A guess is no proof, so a value that may be an excluded column's is
 * given to no column.
 */
export function guessColumns(relation: Relation, definitions: TableDefinition[]): number[] {
  const candidates = candidatesOf(definitions);
  const lastCertain = candidates.findLastIndex((candidate) => candidate.inOldest && candidate.inNewest);
  const memo = new Map<number, Guess>();

  const best = (column: number, next: number): Guess => {
    const [sent, candidate] = [relation.columns[column], candidates[next]];
    if (!sent || !candidate) return { score: sent || next <= lastCertain ? -UNFIT : 0 };
    const key = column * candidates.length + next;
    let guess = memo.get(key);
    if (guess) return guess;
    const rest = best(column + 1, next + 1);
    const fit =
      4 * Number(candidate.names.has(sent.name)) +
      2 * Number(candidate.typeOids.has(sent.typeOid)) +
      Number(candidate.inNewest);
    guess = { score: rest.score + fit, id: candidate.id, rest };
    // Skipping a column that exists now is penalised: it can have been missing only if it was generated.
    if (!(candidate.inOldest && candidate.inNewest)) {
      const skipping = best(column, next + 1);
      const score = skipping.score - (candidate.inNewest ? 8 : 0);
      if (score > guess.score) guess = { ...skipping, score };
    }
    memo.set(key, guess);
    return guess;
  };

  const ids: number[] = [];
  for (let guess = best(0, 0); guess.rest; guess = guess.rest) ids.push(guess.id!);
  const doubtful = placesOfExcluded(relation, candidates);
  const newest = definitions.at(-1)!;
  return relation.columns.map(({ name }, index) => {
    const guess = candidates.find(({ id }) => id === ids[index]);
    if (!guess) return DROPPED;
    const isCurrent = newest.columns.some((column) => column.id === guess.id && column.name === name);
    const mayBeExcluded =
      newest.excludedNames?.includes(foldName(name)) || (doubtful.has(index) && !guess.names.has(name));
    return mayBeExcluded && !isCurrent ? DROPPED : guess.id;
  });
}

/** The indexes at which order allows the relation to have an excluded column. */
function placesOfExcluded({ columns }: Relation, candidates: ColumnCandidate[]): Set<number> {
  const certain = (some: ColumnCandidate[]) =>
    some.filter(({ inOldest, inNewest }) => inOldest && inNewest).length;
  const places = new Set<number>();
  for (const [at, { excluded }] of candidates.entries()) {
    if (!excluded) continue;
    const [before, after] = [candidates.slice(0, at), candidates.slice(at + 1)];
    const first = Math.max(certain(before), columns.length - 1 - after.length);
    const last = Math.min(before.length, columns.length - 1 - certain(after));
    for (let index = first; index <= last; index++) places.add(index);
  }
  return places;
}

function candidatesOf(definitions: TableDefinition[]): ColumnCandidate[] {
  const oldest = definitions[0]!;
  const newest = definitions.at(-1)!;
  const byId = new Map<number, ColumnCandidate>();
  const candidate = (id: number) => {
    if (!byId.has(id))
      byId.set(id, {
        id,
        typeOids: new Set(),
        names: new Set(),
        inOldest: false,
        inNewest: false,
        excluded: false,
      });
    return byId.get(id)!;
  };
  for (let id = oldest.highestAttnum + 1; id <= newest.highestAttnum; id++) candidate(id);
  for (const column of definitions.flatMap((definition) => definition.columns)) {
    candidate(column.id).typeOids.add(column.typeOid);
    candidate(column.id).names.add(column.name);
    candidate(column.id).excluded = column.excludedAs !== undefined;
  }
  for (const column of oldest.columns) candidate(column.id).inOldest = true;
  for (const column of newest.columns) candidate(column.id).inNewest = true;
  return [...byId.values()].sort((a, b) => a.id - b.id);
}

// Whether this database is the one that feeds the lake. docs/recovery.md lists every event against the outcome.
//
// A copy of a database holds the same pipelines, offsets and built-in catalog as its original, so nothing inside
// it tells the two apart. Two things do: where and since when the server runs, and what the lake has been given.

import type { Origin } from './origin.js';

/** What a database remembers of the server that last ran the pipeline. */
export interface Remembered extends Origin {
  /** Other addresses by which that server, or one that it took over from, was reached. */
  otherAddressIds?: string[];
  /** A person has let this database take over the commits that other servers made up to this time. */
  supersedes?: number;
  /** When it was last found to be the one that feeds the lake. */
  judgedAt?: number;
}

/** A commit in the lake that this database has no record of. */
export interface StrangeCommit {
  /** Where it came from. Format version 1 may give only the address. */
  origin: Partial<Origin> & Pick<Origin, 'addressId'>;
  /** By the clock of the server that it came from. */
  writtenAt?: number;
}

export interface Evidence {
  /** Absent for a pipeline that has never run. */
  remembered: Remembered | undefined;
  here: Origin;
  /** When this server was first seen to take writes. */
  seenAt: number;
  strangeCommits: StrangeCommit[];
  /** When a person last said, on this very server, that it replaces the original. */
  consentedAt: number | undefined;
}

/**
 * - `continued`: the same database after a restart, a failover or a physical restore. LSNs, oids and transaction ids
 *   keep their meaning, but its latest transactions may be gone, so a source still checks each table's position.
 * - `upgraded`: what `pg_upgrade` made of it. Tables keep their oids, but the WAL starts afresh.
 * - `restored`: another database, as from a dump. Stored LSNs, oids and transaction ids mean nothing.
 */
export type History = 'continued' | 'upgraded' | 'restored';

export type Verdict =
  | { feedsLake: false; reason: string }
  | { feedsLake: true; history: History; takesOver: boolean; remember: Remembered };

const ADDRESSES_KEPT = 20;

export function judge(evidence: Evidence): Verdict {
  const { remembered, here, seenAt, strangeCommits, consentedAt = 0 } = evidence;
  // Consent serves once. Otherwise two databases could take the lake from each other for ever.
  const consent = consentedAt > (remembered?.judgedAt ?? 0);
  const doubt = findDoubt(evidence);
  if (doubt && !consent) return { feedsLake: false, reason: doubt };

  const history = remembered ? historyBetween(remembered, here) : 'continued';
  if (doubt) {
    // The original's addresses are forgotten, so that any later commit of its own shows that it still runs.
    const supersedes = strangeCommits.reduce(
      (latest, { writtenAt = 0 }) => Math.max(latest, writtenAt),
      seenAt,
    );
    return { feedsLake: true, history, takesOver: true, remember: { ...here, supersedes, judgedAt: seenAt } };
  }
  const provenOurs = strangeCommits.filter(({ origin }) => sameProcess(origin, here));
  const others = new Set([...addressesOf(remembered), ...provenOurs.map(({ origin }) => origin.addressId)]);
  others.delete(here.addressId);
  const otherAddressIds = [...others].slice(0, ADDRESSES_KEPT);
  const remember = { ...here, otherAddressIds, supersedes: remembered?.supersedes, judgedAt: seenAt };
  return { feedsLake: true, history, takesOver: false, remember };
}

function findDoubt({ remembered, here, seenAt, strangeCommits }: Evidence): string | undefined {
  const known = addressesOf(remembered);
  if (remembered && !known.includes(here.addressId) && !sameServer(remembered, here)) {
    return 'it is on another server, at another address';
  }
  for (const { origin, writtenAt = 0 } of strangeCommits) {
    if (writtenAt <= (remembered?.supersedes ?? -1) || sameProcess(origin, here)) continue;
    if (![here.addressId, ...known].includes(origin.addressId)) {
      return 'the lake has commits from a database at another address';
    }
    // One address may lead to two servers, from two networks. A standby, though, runs long before it takes writes.
    const primarySince = sameTimeline(origin, here) ? (here.startedAt ?? seenAt) : seenAt;
    if (writtenAt > primarySince) return 'another server has fed the lake while this one was running';
  }
  return undefined;
}

function historyBetween(before: Origin, after: Origin): History {
  if (sameDatabase(before, after)) return 'continued';
  const keptOids = before.databaseOid === after.databaseOid && before.schemaOid === after.schemaOid;
  return keptOids && (after.majorVersion ?? 0) > (before.majorVersion ?? Infinity) ? 'upgraded' : 'restored';
}

function addressesOf(remembered: Remembered | undefined): string[] {
  return remembered ? [remembered.addressId, ...(remembered.otherAddressIds ?? [])] : [];
}

/** Whether transaction ids and LSNs of the one can be compared with those of the other. */
export function sameDatabase(a: Partial<Origin>, b: Origin): boolean {
  return a.systemId === b.systemId && a.databaseOid === b.databaseOid && a.schemaOid === b.schemaOid;
}

export function sameTimeline(a: Partial<Origin>, b: Origin): boolean {
  return sameDatabase(a, b) && a.timeline === b.timeline;
}

/** The same database, with no restart in between. */
export function sameProcess(a: Partial<Origin>, b: Origin): boolean {
  return sameDatabase(a, b) && a.startedAt !== undefined && a.startedAt === b.startedAt;
}

/** The same database, with at most clean restarts in between. */
function sameServer(a: Origin, b: Origin): boolean {
  const restartedCleanly = a.recoveredAt !== undefined && a.recoveredAt === b.recoveredAt;
  return sameProcess(a, b) || (sameTimeline(a, b) && restartedCleanly && a.listensOn === b.listensOn);
}

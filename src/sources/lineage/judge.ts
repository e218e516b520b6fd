// Decides whether this database is the one that feeds the lake. docs/recovery.md lists the outcome of each
// event.
//
// A copy of a database holds the same pipelines, offsets and built-in catalog as its original, so nothing
// inside it tells the two apart. Two things outside it do: where and since when the server runs, and which
// commits the lake has.

import type { Origin } from './origin.js';

/** What a database remembers of the server that last ran the pipeline. */
export interface RememberedOrigin extends Origin {
  /** Other addresses by which that server, or one that it took over from, was reached. */
  otherAddressIds?: string[];
  /** A person has let this database take over the commits that other servers made up to this time. */
  supersedes?: number;
  /** When it was last found to be the one that feeds the lake. */
  judgedAt?: number;
}

/** A commit in the lake that this database has no record of. */
export interface UnrecordedCommit {
  /** Where it came from. Format version 1 may give only the address. */
  origin: Partial<Origin> & Pick<Origin, 'addressId'>;
  /** By the clock of the server that it came from. */
  writtenAt?: number;
}

export interface Evidence {
  /** Absent for a pipeline that has never run. */
  remembered: RememberedOrigin | undefined;
  here: Origin;
  /** When this server was first seen to take writes. */
  seenAt: number;
  unrecordedCommits: UnrecordedCommit[];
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
  | { feedsLake: true; history: History; takesOver: boolean; remember: RememberedOrigin };

const ADDRESSES_KEPT = 20;

export function judge(evidence: Evidence): Verdict {
  const { remembered, here, seenAt, unrecordedCommits, consentedAt = 0 } = evidence;
  // Consent counts only once. Otherwise two databases could take the lake from each other for ever.
  const consent = consentedAt > (remembered?.judgedAt ?? 0);
  const doubt = findDoubt(evidence);
  if (doubt && !consent) return { feedsLake: false, reason: doubt };

  const history = remembered ? historyBetween(remembered, here) : 'continued';
  if (doubt) {
    // The original's addresses are forgotten, so that any later commit of its own shows that it still runs.
    const supersedes = unrecordedCommits.reduce(
      (latest, { writtenAt = 0 }) => Math.max(latest, writtenAt),
      seenAt,
    );
    return { feedsLake: true, history, takesOver: true, remember: { ...here, supersedes, judgedAt: seenAt } };
  }
  const provenOurs = unrecordedCommits.filter(({ origin }) => sameProcess(origin, here));
  const others = new Set([...addressesOf(remembered), ...provenOurs.map(({ origin }) => origin.addressId)]);
  others.delete(here.addressId);
  const otherAddressIds = [...others].slice(0, ADDRESSES_KEPT);
  const remember = { ...here, otherAddressIds, supersedes: remembered?.supersedes, judgedAt: seenAt };
  return { feedsLake: true, history, takesOver: false, remember };
}

function findDoubt({ remembered, here, seenAt, unrecordedCommits }: Evidence): string | undefined {
  const known = addressesOf(remembered);
  if (remembered && !known.includes(here.addressId) && !sameServer(remembered, here)) {
    return 'it is on another server, at another address';
  }
  for (const { origin, writtenAt = 0 } of unrecordedCommits) {
    if (writtenAt <= (remembered?.supersedes ?? -1) || sameProcess(origin, here)) continue;
    if (![here.addressId, ...known].includes(origin.addressId)) {
      return 'the lake has commits from a database at another address';
    }
    // A clean restart loses no commit, and an address that is no longer in use may lead anywhere by now.
    if (remembered && remembered.addressId !== here.addressId && !sameProcess(remembered, here)) {
      return 'it is at another address, and lacks commits that the lake has';
    }
    // From two networks, one address may lead to two servers, so a commit made while this server was a primary
    // is another's. A promoted standby started long before it became one, so its start time is not used.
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

function addressesOf(remembered: RememberedOrigin | undefined): string[] {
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

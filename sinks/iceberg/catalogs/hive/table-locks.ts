import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { backoffMs } from '../../../../src/backoff.js';
import { messageOf, TidebergError } from '../../../../src/errors.js';
import type { FormatContext } from '../../../../src/lake/model/table-format.js';
import { displayName, type TableId, tableKey } from '../../../../src/lake/model/table-id.js';
import { milliseconds, type Properties } from '../config.js';
import { commitConflict } from '../failures.js';
import type { MetastoreClient } from './metastore-client.js';
import {
  asList,
  asNumber,
  asStruct,
  asText,
  int32,
  int64,
  struct,
  structList,
  text,
} from './thrift-values.js';

const CHECK_BACKOFF = { firstMs: 25, longestMs: 500 };
const EXCLUSIVE = 3;
const TABLE_LEVEL = 2;
const ACQUIRED = 1;
const AGENT = 'Tideberg-';
/** A relay's lock is dead after this many heartbeats were due and none came. */
const MISSED_HEARTBEATS = 5;

interface ShownLock {
  lockId: number;
  heartbeat: number;
  holder: string;
  agent: string;
}

/** When each lock's heartbeat was first seen at its present value, by our clock: the server's may differ. */
type Sightings = Map<number, { heartbeat: number; since: number }>;

/**
 * The metastore's table locks. It frees a dead holder's lock only after minutes, or never if its housekeeping
 * is off, so relays free one another's. Other engines' locks are only ever waited for.
 */
export class TableLocks {
  private readonly timeoutMs: number;
  private readonly heartbeatMs: number;
  /** Tables on which no relay is known to have left a lock. */
  private readonly swept = new Set<string>();

  constructor(
    private readonly client: MetastoreClient,
    properties: Properties,
    private readonly context: FormatContext,
  ) {
    this.timeoutMs = milliseconds(properties, 'iceberg.hive.lock-timeout-ms', 180_000);
    this.heartbeatMs = milliseconds(properties, 'iceberg.hive.lock-heartbeat-interval-ms', 2000);
  }

  /** `work` must call `confirm` just before it writes. That throws if the lock was lost. */
  async holding(id: TableId, work: (confirm: () => Promise<void>) => Promise<void>): Promise<void> {
    const agent = AGENT + randomUUID();
    let lockId: number | undefined;
    let heartbeats: NodeJS.Timeout | undefined;
    try {
      const response = asStruct(
        await this.client.result('lock', { 1: lockRequest(id, agent) }, this.context.signal),
      );
      const held = (lockId = asNumber(response[1]));
      heartbeats = setInterval(() => void this.heartbeat(id, held).catch(() => {}), this.heartbeatMs);
      if (asNumber(response[2]) !== ACQUIRED) await this.wait(id, held);
      await work(() => this.heartbeat(id, held));
    } finally {
      clearInterval(heartbeats);
      await this.release(id, agent, lockId);
    }
  }

  /** Frees what a killed relay left on a table, which would block other engines until our next commit. */
  async sweep(id: TableId): Promise<void> {
    if (this.swept.has(tableKey(id))) return;
    const sightings: Sightings = new Map();
    const ofRelays = async () => (await this.show(id)).filter((lock) => lock.agent.startsWith(AGENT));
    let suspects = await ofRelays();
    while (suspects.length > 0) {
      await this.freeDead(id, suspects, sightings);
      await sleep(this.heartbeatMs / 4, undefined, { signal: this.context.signal });
      suspects = (await ofRelays()).filter(
        (lock) => sightings.get(lock.lockId)?.heartbeat === lock.heartbeat,
      );
    }
    this.swept.add(tableKey(id));
  }

  private async wait(id: TableId, lockId: number): Promise<void> {
    const deadline = Date.now() + this.timeoutMs;
    const sightings: Sightings = new Map();
    for (let checks = 1; ; checks++) {
      await sleep(backoffMs(CHECK_BACKOFF, checks), undefined, { signal: this.context.signal });
      const { result, refusal } = await this.client.call('check_lock', { 1: struct({ 1: int64(lockId) }) });
      if (refusal)
        throw commitConflict(displayName(id), `our place in the lock's queue was lost: ${refusal.message}`);
      if (asNumber(asStruct(result)[2]) === ACQUIRED) return;
      const ahead = (await this.show(id)).filter((lock) => lock.lockId < lockId);
      await this.freeDead(id, ahead, sightings);
      if (Date.now() > deadline) throw lockedOut(id, ahead[0], this.timeoutMs);
    }
  }

  private async freeDead(id: TableId, locks: ShownLock[], sightings: Sightings): Promise<void> {
    for (const { lockId, heartbeat, holder } of locks.filter((lock) => lock.agent.startsWith(AGENT))) {
      const seen = sightings.get(lockId);
      if (seen?.heartbeat !== heartbeat) sightings.set(lockId, { heartbeat, since: Date.now() });
      else if (Date.now() - seen.since > MISSED_HEARTBEATS * this.heartbeatMs) {
        await this.unlock(lockId);
        this.context.log.warn(
          `Freed the Hive lock ${lockId} on ${displayName(id)}, left by the relay of ${holder}.`,
        );
      }
    }
  }

  private async heartbeat(id: TableId, lockId: number): Promise<void> {
    const { refusal } = await this.client.call('heartbeat', { 1: struct({ 1: int64(lockId) }) });
    if (refusal) throw commitConflict(displayName(id), `the metastore lock was lost: ${refusal.message}`);
  }

  private async release(id: TableId, agent: string, lockId: number | undefined): Promise<void> {
    try {
      // The request for a lock may have been granted although its reply never came.
      const held = lockId ?? (await this.show(id)).find((lock) => lock.agent === agent)?.lockId;
      if (held === undefined) this.swept.delete(tableKey(id));
      else await this.unlock(held);
    } catch (error) {
      this.swept.delete(tableKey(id));
      this.context.log.warn(`Could not release the Hive lock on ${displayName(id)}: ${messageOf(error)}`);
    }
  }

  private async unlock(lockId: number): Promise<void> {
    await this.client.call('unlock', { 1: struct({ 1: int64(lockId) }) });
  }

  /** The locks on a table or its database, oldest first. */
  private async show(id: TableId): Promise<ShownLock[]> {
    const response = await this.client.result('show_locks', { 1: struct({ 1: text(id.namespace[0]!) }) });
    return asList(asStruct(response)[1])
      .map(asStruct)
      .filter((lock) => asText(lock[2]) === id.namespace[0] && [id.name, ''].includes(asText(lock[3])))
      .map((lock) => ({
        lockId: asNumber(lock[1]),
        heartbeat: asNumber(lock[8]),
        holder: `${asText(lock[10])}@${asText(lock[11])}`,
        agent: asText(lock[13]),
      }))
      .sort((a, b) => a.lockId - b.lockId);
  }
}

function lockRequest(id: TableId, agent: string) {
  const component = {
    1: int32(EXCLUSIVE),
    2: int32(TABLE_LEVEL),
    3: text(id.namespace[0]!),
    4: text(id.name),
  };
  return struct({ 1: structList([component]), 3: text('tideberg'), 4: text(hostname()), 5: text(agent) });
}

function lockedOut(id: TableId, blocker: ShownLock | undefined, waitedMs: number): TidebergError {
  const lock = blocker ? `lock ${blocker.lockId} of ${blocker.holder} (${blocker.agent})` : 'another lock';
  return new TidebergError(
    'unavailable',
    `${displayName(id)} is held by the metastore's ${lock}; waited ${waitedMs} ms.`,
    {
      table: displayName(id),
      remedy: `If its holder is gone, run in the metastore's database: DELETE FROM "HIVE_LOCKS" WHERE "HL_LOCK_EXT_ID" = ${blocker?.lockId ?? 'ID'}`,
    },
  );
}

import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf, TidebergError } from '../../../errors.js';
import type { Database } from '../../../postgres/database.js';
import { formatLsn, type Lsn, parseLsn } from '../lsn.js';
import type { SourceServer } from '../server.js';
import { spellIdentifier } from '../table-names.js';

export interface SlotState {
  /** Why the slot can deliver nothing more, if that is so. */
  lost?: string;
  /** Its `confirmed_flush_lsn`. */
  confirmed: Lsn;
  /** Its `restart_lsn`, where decoding starts. An open transaction holds this back. */
  restart: Lsn;
  activePid: number | null;
  /** How far the server's WAL is on disk, and so can be decoded. */
  walEnd: Lsn;
}

/**
 * Where `parkSlots` leaves a slot when the last relay stops: one byte before the end of the WAL, inside the
 * last record. Records end on multiples of eight, so a slot that somebody else has recreated or advanced to the
 * present is never at such a position, and the next relay can tell the two apart.
 */
export const parkingPlace = (endOfWal: Lsn): Lsn => endOfWal - 1n;

export const isParked = (slot: Pick<SlotState, 'lost' | 'confirmed'>): boolean =>
  !slot.lost && slot.confirmed % 8n === 7n;

const RELEASE_GRACE_MS = 300;
const RELEASE_LIMIT_MS = 10_000;

/** The pipeline's logical replication slot. It is managed through SQL functions alone, which pass any pooler. */
export class Slot {
  constructor(
    readonly name: string,
    private readonly database: Database,
    private readonly server: SourceServer,
  ) {}

  async read(): Promise<SlotState> {
    const { rows } = await this.database.query<{
      slot: Record<string, string | null> | null;
      walEnd: string;
    }>(
      `SELECT (SELECT to_jsonb(s) FROM pg_replication_slots s WHERE slot_name = $1) AS slot,
              pg_current_wal_flush_lsn()::text AS "walEnd"`,
      [this.name],
    );
    const { slot, walEnd } = rows[0]!;
    const state = {
      confirmed: parseLsn(slot?.confirmed_flush_lsn ?? '0/0'),
      restart: parseLsn(slot?.restart_lsn ?? '0/0'),
      activePid: slot?.active_pid ? Number(slot.active_pid) : null,
      walEnd: parseLsn(walEnd),
    };
    if (!slot) return { ...state, lost: 'the replication slot was dropped' };
    if (slot.wal_status === 'lost' || slot.invalidation_reason || !slot.confirmed_flush_lsn) {
      return { ...state, lost: 'Postgres invalidated the replication slot' };
    }
    return slot.plugin === 'pgoutput' ? state : { ...state, lost: 'the replication slot was replaced' };
  }

  /**
   * Whether a temporary copy of the slot may be read. The copy must leave room for one more slot. It also
   * cannot be a failover slot, so reading it would not wait for the standbys in `synchronized_standby_slots`.
   */
  async mayBeCopied(): Promise<boolean> {
    const { rows } = await this.database.query<{ allowed: boolean }>(
      `SELECT current_setting('max_replication_slots')::int - count(*) >= 2
              AND coalesce(current_setting('synchronized_standby_slots', true), '') = '' AS allowed
       FROM pg_replication_slots`,
    );
    return rows[0]!.allowed;
  }

  /** Says why the slot no longer has all changes after the stored position. Postgres would skip them silently. */
  findGap(state: SlotState, stored: Lsn): string | undefined {
    return (
      state.lost ?? (state.confirmed > stored ? 'the replication slot was recreated or moved' : undefined)
    );
  }

  /**
   * Waits for the slot to be free, and ends any process that keeps reading it. Only the pipeline's owner may
   * call this.
   */
  async claim(fence: () => Promise<void>, signal: AbortSignal): Promise<SlotState> {
    const started = performance.now();
    for (;;) {
      const state = await this.read();
      if (state.activePid === null) return state;
      const waited = performance.now() - started;
      if (waited > RELEASE_LIMIT_MS) throw this.inUse(state.activePid);
      if (waited > RELEASE_GRACE_MS) {
        await fence();
        await this.database
          .query('SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots WHERE slot_name = $1', [
            this.name,
          ])
          .catch((error: unknown) => {
            throw codeOf(error) === '42501' ? this.inUse(state.activePid!) : error;
          });
      }
      await sleep(50, undefined, { signal });
    }
  }

  /** Waits for every transaction that is open, and returns the position at which the new slot starts. */
  async recreate(signal: AbortSignal): Promise<Lsn> {
    const failover = this.server.version >= 170000 ? ', failover => true' : '';
    try {
      return await this.database.session(async (client) => {
        await client.query(
          'SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = $1',
          [this.name],
        );
        const { rows } = await client.query<{ lsn: string }>(
          `SELECT lsn::text FROM pg_create_logical_replication_slot($1, 'pgoutput'${failover})`,
          [this.name],
        );
        return parseLsn(rows[0]!.lsn);
      }, signal);
    } catch (cause) {
      const message = `Cannot create the replication slot: ${messageOf(cause)}`;
      if (codeOf(cause) === '42501') {
        const role = spellIdentifier(this.server.role);
        throw new TidebergError('denied', message, {
          remedy: `ALTER ROLE ${role} REPLICATION; -- on Amazon RDS: GRANT rds_replication TO ${role};`,
          cause,
        });
      }
      if (codeOf(cause) !== '53400') throw cause;
      throw new TidebergError('unavailable', message, {
        remedy: 'Drop a slot that is not in use, or raise max_replication_slots and restart Postgres.',
        cause,
      });
    }
  }

  async advance(position: Lsn, signal: AbortSignal): Promise<void> {
    await this.database.session(
      (client) =>
        client.query('SELECT pg_replication_slot_advance($1, $2)', [this.name, formatLsn(position)]),
      signal,
    );
  }

  private inUse(pid: number): TidebergError {
    return new TidebergError(
      'unavailable',
      `Process ${pid} is still reading the replication slot ${this.name}.`,
      {
        remedy: `SELECT pg_terminate_backend(${pid}); -- or grant pg_signal_backend to the relay's role`,
      },
    );
  }
}

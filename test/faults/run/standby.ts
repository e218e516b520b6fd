import { defer } from '../../support/cleanup.js';
import { startTcpProxy } from '../../support/fault-proxy.js';
import { Login } from '../../support/postgres.js';
import { eventually, waitFor } from '../../support/wait-for.js';
import { PATIENCE } from './patience.js';
import { alterSystem, atPort, type Servers } from './servers.js';

export type Standby = Awaited<ReturnType<typeof startStandby>>;

/** A streaming standby of the primary. It lives for one fault, so that the others do not pay for it. */
export async function startStandby(servers: Servers) {
  const primary = servers.superuser;
  const link = await startTcpProxy(servers.primary().port);
  defer(() => link.stop());
  await eventually(() => primary.query("SELECT pg_create_physical_replication_slot('standby', true)"));
  const cluster = await servers.startCopy({
    standby: true,
    settings: {
      primary_conninfo: `${atPort(servers.primary().url, link.port)}?application_name=standby`,
      primary_slot_name: 'standby',
      hot_standby_feedback: 'on',
      wal_retrieve_retry_interval: 100,
    },
  });
  const standby = new Login(cluster.url);
  const patience = { ...PATIENCE, explain: () => cluster.log().slice(-3000) };

  async function catchUp() {
    // The commit flushes all that came before it.
    await primary.query('SELECT pg_current_xact_id()');
    const end = await primary.value('SELECT pg_current_wal_flush_lsn()');
    await waitFor(() => standby.value('SELECT pg_last_wal_replay_lsn() >= $1', [end]), patience);
  }
  await catchUp();

  return {
    /** Its connection to the primary. */
    link,

    /** From now on a commit shows only once the standby has it. `settings` go to the primary too. */
    async makeSynchronous(settings = {}) {
      await alterSystem(primary, { synchronous_standby_names: 'standby', ...settings });
      await waitFor(
        () => primary.value("SELECT true FROM pg_stat_replication WHERE sync_state = 'sync'"),
        patience,
      );
      await catchUp();
    },

    async synchronizeSlots() {
      const lasting =
        "SELECT count(*) FROM pg_replication_slots WHERE slot_type = 'logical' AND NOT temporary";
      const wanted = await primary.value(lasting);
      await alterSystem(standby, { sync_replication_slots: 'on' });
      await waitFor(async () => {
        // The standby keeps a slot only once the primary's has passed one of these records.
        await primary.query('SELECT pg_log_standby_snapshot()');
        // Wakes the worker, whose naps grow to 30 seconds.
        await standby.query('SELECT pg_reload_conf()');
        return (await standby.value(lasting)) === wanted;
      }, patience);
    },

    /** The standby gets all that is committed by now, and nothing after. */
    async cutOff() {
      // A slot that got ahead of its pipeline's stored offset would be a gap of another kind.
      await alterSystem(standby, { sync_replication_slots: 'off' });
      const worker = "SELECT FROM pg_stat_activity WHERE backend_type = 'slotsync worker'";
      await waitFor(() => standby.value(`SELECT NOT EXISTS (${worker})`), patience);
      await catchUp();
      link.refuse();
    },

    /** The primary crashes, and the standby takes over its addresses. */
    async promote() {
      await servers.primary().crash();
      await standby.query('SELECT pg_promote()');
      await servers.replacePrimary(cluster);
      await link.stop();
      await eventually(() => primary.query('SELECT'));
    },

    async remove() {
      await alterSystem(primary, { synchronous_standby_names: '' });
      await cluster.destroy();
      await link.stop();
      await eventually(() => primary.query("SELECT pg_drop_replication_slot('standby')"));
    },
  };
}

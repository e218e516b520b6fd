import pg from 'pg';
import { formatBytes } from '../observe/units.js';
import type { Database } from '../postgres/database.js';
import { valueIfAllowed } from '../postgres/optional-functions.js';
import type { WalSettings } from '../sources/wal/settings.js';
import { whyNoReplication } from '../sources/wal/transport/stream-transport.js';
import { failed, type Finding, passed, warning } from './finding.js';
import type { ServerFacts } from './server-checks.js';
import { checkSlotBlockers } from './slot-blockers.js';

interface SlotFacts {
  name: string;
  active: boolean;
  lost: boolean;
  retainedBytes: number;
}

const NOTABLE_WAL_BYTES = 2 ** 30;
const CONNECT_TIMEOUT_MS = 10_000;

const afterRestart = (setting: string) => `ALTER SYSTEM SET ${setting}; -- then restart Postgres`;
const afterReload = (setting: string) => `ALTER SYSTEM SET ${setting};\nSELECT pg_reload_conf();`;

/** What table pipelines need of the server, and outboxes do not. */
export async function checkReplication(
  database: Database,
  facts: ServerFacts,
  pipelines: WalSettings[],
): Promise<Finding[]> {
  const { role, settings } = facts;
  const slots = await readSlots(database);
  const ourSlots = slots.filter((slot) => pipelines.some((pipeline) => pipeline.slot === slot.name));
  const newSlots = pipelines.length - ourSlots.length;
  const findings = [
    settings.wal_level === 'logical'
      ? passed('wal_level', 'logical')
      : failed(
          'wal_level',
          `It is ${settings.wal_level}, and tables need logical.`,
          afterRestart('wal_level = logical'),
        ),
    facts.mayReplicate
      ? passed('privileges', `${role} may replicate.`)
      : failed('privileges', `${role} may not use replication slots.`, `ALTER ROLE ${role} REPLICATION;`),
    checkFreeSlots(facts, slots, newSlots),
    ...checkRetention(facts, slots),
  ];
  if (!facts.mayCreate && pipelines.some((pipeline) => !pipeline.userPublication)) {
    const remedy = `GRANT CREATE ON DATABASE ${facts.database} TO ${role};`;
    findings.push({
      ...failed('privileges', `${role} may not create publications.`, remedy),
      status: newSlots > 0 ? 'failed' : 'warning',
    });
  }
  if (newSlots > 0) findings.push(...(await checkSlotBlockers(database)));
  const transports = pipelines.map((pipeline) => pipeline.transport);
  if (facts.mayReplicate && transports.some((transport) => transport !== 'sql')) {
    const streaming = ourSlots.filter((slot) => slot.active).length;
    const finding = await checkStreaming(database, facts, pipelines.length - streaming);
    const canDoWithout = finding.status === 'failed' && !transports.includes('stream');
    findings.push(
      canDoWithout
        ? warning(
            finding.check,
            `${finding.message} Changes will be read through SQL instead.`,
            finding.remedy,
          )
        : finding,
    );
  }
  return findings;
}

async function readSlots(database: Database): Promise<SlotFacts[]> {
  // Aurora without logical replication refuses to tell. Schema tide, which has a function for this, may be absent.
  const lsn = await valueIfAllowed<string>(database, 'SELECT pg_current_wal_lsn()::text AS value');
  const { rows } = await database.query<SlotFacts>(
    `SELECT slot_name AS name, active, wal_status IS NOT DISTINCT FROM 'lost' AS lost,
            coalesce($1::pg_lsn - restart_lsn, 0)::float8 AS "retainedBytes"
     FROM pg_replication_slots`,
    [lsn],
  );
  return rows;
}

function checkFreeSlots({ settings }: ServerFacts, slots: SlotFacts[], needed: number): Finding {
  const most = Number(settings.max_replication_slots);
  const message = `${most - slots.length} of ${most} replication slots are free, and ${needed} more will be needed.`;
  if (most - slots.length >= needed) return passed('slots', message);
  const idle = slots
    .filter((slot) => !slot.active)
    .map((slot) => `-- or, if nobody needs it: ${dropSlot(slot.name)}`);
  return failed(
    'slots',
    message,
    [afterRestart(`max_replication_slots = ${slots.length + needed + 4}`), ...idle].join('\n'),
  );
}

const dropSlot = (name: string) => `SELECT pg_drop_replication_slot('${name}');`;

function checkRetention({ settings }: ServerFacts, slots: SlotFacts[]): Finding[] {
  const findings = [
    settings.max_slot_wal_keep_size === '-1'
      ? warning(
          'retention',
          "While no relay runs, its slot keeps WAL without limit. With a limit, a long stop costs a new copy instead of the server's disk.",
          afterReload("max_slot_wal_keep_size = '50GB'"),
        )
      : passed(
          'retention',
          `A slot keeps at most ${formatBytes(Number(settings.max_slot_wal_keep_size) * 2 ** 20)} of WAL.`,
        ),
  ];
  if (Number(settings.idle_replication_slot_timeout ?? 0) > 0) {
    const message = `A relay that is down for ${settings.idle_replication_slot_timeout} s loses its slot and copies again.`;
    findings.push(warning('retention', message, afterReload('idle_replication_slot_timeout = 0')));
  }
  for (const { name, active, lost, retainedBytes } of slots) {
    if (lost && name.startsWith('tideberg_')) {
      findings.push(
        warning(
          'slots',
          `Slot ${name} has lost its WAL, so its tables will be copied again.`,
          'tideberg run',
        ),
      );
    } else if (!active && retainedBytes > NOTABLE_WAL_BYTES) {
      const message = `Nobody reads slot ${name}, which keeps ${formatBytes(retainedBytes)} of WAL.`;
      findings.push(warning('slots', message, `-- Start its consumer or, if it has none: ${dropSlot(name)}`));
    }
  }
  return findings;
}

async function checkStreaming(database: Database, facts: ServerFacts, needed: number): Promise<Finding> {
  const most = Number(facts.settings.max_wal_senders);
  if (most - facts.senders < needed) {
    const remedy = afterRestart(`max_wal_senders = ${facts.senders + needed + 4}`);
    return failed('streaming', `${facts.senders} of ${most} WAL senders are in use.`, remedy);
  }
  if (needed === 0) return passed('streaming', 'Every pipeline is reading its slot.');
  let client: pg.Client | undefined;
  try {
    const config = { ...(await database.replicationConfig()), replication: 'database' };
    client = new pg.Client({ ...config, connectionTimeoutMillis: CONNECT_TIMEOUT_MS }).on('error', () => {});
    await client.connect();
    // A pooler may accept the connection and hand out an ordinary session.
    await client.query('IDENTIFY_SYSTEM');
    return passed('streaming', 'A replication connection works.');
  } catch (error) {
    return failed(
      'streaming',
      `A replication connection fails: ${whyNoReplication(error)}.`,
      'Give a direct way to Postgres with --replication-url, or use PgBouncer 1.23 or later.',
    );
  } finally {
    await client?.end();
  }
}

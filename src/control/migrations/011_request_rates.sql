-- Shows what each pipeline asks of its store and catalog, and adds a budget for that.

INSERT INTO tide.config_keys (scope, key, type) VALUES ('pipeline', 'max_write_requests_per_hour', 'integer');

ALTER TABLE tide.relay_pipeline_state
  ADD monthly_writes bigint,
  ADD monthly_lists bigint,
  ADD monthly_reads bigint,
  ADD monthly_sent_bytes bigint,
  ADD monthly_received_bytes bigint,
  ADD slowed_by_budget boolean NOT NULL DEFAULT false;

CREATE OR REPLACE VIEW tide.relay_pipeline_status AS
SELECT
  c.name,
  CASE WHEN c.outbox IS NULL THEN 'tables' ELSE 'outbox' END AS kind,
  coalesce(c.outbox, array_to_string(c.tables, ', ')) AS source,
  c.enabled,
  CASE WHEN NOT c.enabled THEN 'disabled'
       WHEN live.owner IS NOT NULL THEN coalesce(s.state, 'starting')
       WHEN s.last_error IS NOT NULL THEN 'error'
       ELSE 'unowned' END AS state,
  live.owner,
  l.heartbeat_at AS last_heartbeat,
  s.transport,
  o.committed_offset,
  greatest(0, extract(epoch FROM clock_timestamp() - CASE
    WHEN c.outbox IS NOT NULL THEN pending.oldest
    WHEN live.owner IS NOT NULL AND s.state = 'running' THEN s.oldest_undelivered_at
    -- Nobody reads the slot, so a change may have waited ever since somebody last did.
    ELSE coalesce(s.oldest_undelivered_at, s.last_commit_at, l.heartbeat_at, c.updated_at)
  END))::double precision AS lag_seconds,
  CASE WHEN c.outbox IS NULL THEN wal.lsn - slot.confirmed_flush_lsn ELSE pending.bytes END::bigint AS lag_bytes,
  (wal.lsn - slot.restart_lsn)::bigint AS retained_wal_bytes,
  CASE WHEN c.outbox IS NOT NULL THEN pending.messages END AS pending_messages,
  t.copy_progress,
  t.rows_delivered,
  t.rescued_values,
  (SELECT count(*) FROM tide.relay_dlq WHERE pipeline_name = c.name) AS dead_letters,
  s.last_commit_at,
  coalesce(s.last_error, failed.table_name || ': ' || failed.message) AS last_error,
  CASE WHEN s.last_error IS NULL THEN failed.updated_at ELSE s.last_error_at END AS last_error_at,
  CASE WHEN s.last_error IS NULL THEN failed.remedy ELSE s.remedy END AS remedy,
  slot.slot_name::text,
  t.tables,
  CASE WHEN live.owner IS NOT NULL THEN s.monthly_writes END AS monthly_writes,
  CASE WHEN live.owner IS NOT NULL THEN s.monthly_lists END AS monthly_lists,
  CASE WHEN live.owner IS NOT NULL THEN s.monthly_reads END AS monthly_reads,
  CASE WHEN live.owner IS NOT NULL THEN s.monthly_sent_bytes END AS monthly_sent_bytes,
  CASE WHEN live.owner IS NOT NULL THEN s.monthly_received_bytes END AS monthly_received_bytes,
  live.owner IS NOT NULL AND coalesce(s.slowed_by_budget, false) AS slowed_by_budget
FROM tide.relay_outbox_config c
LEFT JOIN tide.relay_leases l ON l.pipeline = c.name
LEFT JOIN tide.relay_pipeline_state s ON s.pipeline = c.name
LEFT JOIN tide.tide_consumer_offsets o ON o.group_name = c.name
LEFT JOIN pg_replication_slots slot ON slot.slot_name = tide.slot_name(c.id)
CROSS JOIN tide.current_wal_lsn() wal (lsn)
CROSS JOIN LATERAL (SELECT CASE WHEN l.expires_at > clock_timestamp() THEN l.owner END) live (owner)
CROSS JOIN LATERAL tide.pending_messages(c.name) pending
CROSS JOIN LATERAL (
  SELECT avg(coalesce(copy_progress, 0)) FILTER (WHERE state = 'copying') AS copy_progress,
         coalesce(sum(rows_delivered), 0)::bigint AS rows_delivered,
         coalesce(sum(rescued_values), 0)::bigint AS rescued_values,
         coalesce(jsonb_agg(to_jsonb(ts) - 'pipeline' ORDER BY table_name), '[]') AS tables
  FROM tide.relay_table_state ts WHERE pipeline = c.name) t
LEFT JOIN LATERAL (
  SELECT * FROM tide.relay_table_state WHERE pipeline = c.name AND state = 'error' ORDER BY table_name LIMIT 1
) failed ON true;

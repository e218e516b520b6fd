-- Lets a moved or restored database take over the lake, and lets outboxes do without the functions on WAL.

ALTER TABLE tide.tide_consumer_offsets ADD take_over_requested_at timestamptz;

-- The time shows whether the request was made on this server, or came with a copy of another.
CREATE FUNCTION tide.relay_take_over(p_name text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
  SELECT tide.require_pipeline(p_name);
  INSERT INTO tide.tide_consumer_offsets (group_name, take_over_requested_at) VALUES (p_name, clock_timestamp())
  ON CONFLICT (group_name) DO UPDATE SET take_over_requested_at = excluded.take_over_requested_at;
$$;

-- The table pipelines that pg_upgrade would leave with a gap: those that no relay parked, or that have had a change
-- since. Begins, commits and origins do not count. The caller needs REPLICATION, to read the slots.
CREATE FUNCTION tide.relay_upgrade_blockers() RETURNS SETOF text
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET client_encoding = 'SQL_ASCII' AS $$
  SELECT c.name FROM tide.relay_outbox_config c
  JOIN tide.tide_consumer_offsets o ON o.group_name = c.name
  WHERE c.outbox IS NULL AND CASE WHEN o.state ? 'parked' THEN EXISTS (
    SELECT FROM pg_logical_slot_peek_binary_changes(
      tide.slot_name(c.id), NULL, NULL, 'proto_version', '1', 'publication_names',
      (SELECT string_agg(quote_ident(pubname), ',') FROM pg_publication
       WHERE oid::text = ANY (string_to_array(o.state ->> 'publications', ','))))
    WHERE chr(get_byte(data, 0)) NOT IN ('B', 'C', 'O')) ELSE true END
  ORDER BY 1;
$$;

-- NULL where the server does not tell, as Aurora does not without logical replication.
CREATE FUNCTION tide.current_wal_lsn() RETURNS pg_lsn
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF pg_is_in_recovery() THEN
    RETURN pg_last_wal_replay_lsn();
  END IF;
  RETURN pg_current_wal_lsn();
EXCEPTION WHEN OTHERS THEN
  RETURN NULL;
END $$;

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
  t.tables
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

CREATE OR REPLACE FUNCTION tide.relay_wait(p_name text, p_timeout interval DEFAULT '1 minute', p_lsn pg_lsn DEFAULT NULL)
RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  lsn pg_lsn := p_lsn;
  snapshot pg_snapshot := pg_current_snapshot();
  deadline timestamptz := clock_timestamp() + p_timeout;
BEGIN
  IF pg_current_xact_id_if_assigned() IS NOT NULL OR current_setting('transaction_isolation') <> 'read committed' THEN
    RAISE 'relay_wait needs a READ COMMITTED transaction that has written nothing'
      USING ERRCODE = 'active_sql_transaction', HINT = 'Commit first, then call it in a statement of its own.';
  END IF;
  IF lsn IS NULL AND EXISTS (SELECT FROM tide.relay_outbox_config WHERE name = p_name AND outbox IS NULL) THEN
    lsn := pg_current_wal_insert_lsn();
  END IF;
  WHILE NOT tide.relay_delivered(p_name, lsn, snapshot) LOOP
    IF clock_timestamp() >= deadline THEN
      RETURN false;
    END IF;
    PERFORM pg_sleep(0.05);
  END LOOP;
  RETURN true;
END $$;

-- A table, so that a migration adds its own rows and need not repeat the others.
ALTER VIEW tide.leave_privileges RENAME TO former_leave_privileges;
CREATE TABLE tide.leave_privileges AS SELECT * FROM tide.former_leave_privileges;
ALTER TABLE tide.leave_privileges ADD PRIMARY KEY (leaves, privileges, kind, objects);
DROP VIEW tide.former_leave_privileges;
INSERT INTO tide.leave_privileges VALUES
  ('{configure,relay}', 'EXECUTE', 'FUNCTION', '{current_wal_lsn}'),
  ('{configure}', 'EXECUTE', 'FUNCTION', '{relay_take_over}');

-- Whoever may read the status, or ask for a resync, may call the new function of the same kind.
DO $$
DECLARE
  item record;
BEGIN
  FOR item IN
    SELECT added, grantee::regrole AS holder
    FROM (VALUES ('current_wal_lsn', 'tide.pending_messages'), ('relay_take_over', 'tide.relay_resync')) pairs (added, model)
    JOIN pg_proc ON oid = model::regproc
    CROSS JOIN aclexplode(proacl)
    WHERE grantee NOT IN (0, proowner)
  LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION tide.%I TO %s', item.added, item.holder);
  END LOOP;
END $$;

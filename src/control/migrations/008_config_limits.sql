-- Limits on a pipeline's size, and a warning when a table's own "exclude_columns" uncovers a column.
-- Rows that are stored already are not read here. The relay measures each one before it loads it.

-- A test holds these limits equal to the relay's. Each check makes the next one cheap and safe.
CREATE FUNCTION tide.check_limits(p_config jsonb, p_tables text[]) RETURNS void
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  excess text;
BEGIN
  -- In a CASE, the planner would work out the later checks first.
  IF cardinality(p_tables) > 10000 THEN
    excess := 'the list of tables has more than 10,000 entries';
  ELSIF (SELECT sum(octet_length(entry)) FROM unnest(p_tables) entry) > 1048576 THEN
    excess := 'the list of tables is larger than 1 MiB';
  -- No JSON of 1 MiB takes this much as jsonb. The path query undoes any compression.
  ELSIF pg_column_size(jsonb_path_query_first(p_config, '$')) > 8 * 1048576 THEN
    excess := 'the config is larger than 1 MiB';
  ELSIF p_config @? 'strict $.**{17}' THEN
    excess := 'the config is nested more than 16 levels deep';
  -- 1e100000 is stored in a few bytes, and printed in full.
  ELSIF EXISTS (SELECT FROM jsonb_path_query(p_config, 'strict $.** ? (@.type() == "number")') number
                WHERE length(number::text) > 100) THEN
    excess := 'the config has a number of more than 100 characters';
  ELSIF octet_length(p_config::text) > 1048576 THEN
    excess := 'the config is larger than 1 MiB';
  END IF;
  IF excess IS NOT NULL THEN
    RAISE '%', excess USING ERRCODE = 'program_limit_exceeded',
      HINT = 'Use schema.* and settings for the whole pipeline, or split it into several pipelines.';
  END IF;
END $$;

CREATE FUNCTION tide.guard_pipeline() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM tide.check_limits(NEW.config, NEW.tables);
  RETURN NEW;
END $$;

-- A trigger and not a constraint, so that a row that is past the limits can still be disabled.
CREATE TRIGGER guard BEFORE INSERT OR UPDATE OF config, tables ON tide.relay_outbox_config
FOR EACH ROW EXECUTE FUNCTION tide.guard_pipeline();

-- Reads only the name, since the whole row may be too large to turn into JSON.
CREATE OR REPLACE FUNCTION tide.notify_relays() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF TG_ARGV[0] = 'name' THEN
    PERFORM pg_notify('tide_relay_config', coalesce(NEW.name, OLD.name));
  ELSE
    PERFORM pg_notify('tide_relay_config', NEW.pipeline);
  END IF;
  RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION tide.save_pipeline(
  p_name text, p_outbox text, p_tables text[], p_config jsonb, p_enabled boolean
) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  SELECT tide.check_limits(p_config, p_tables);
  SELECT tide.check_config(p_config, p_outbox IS NOT NULL);
  INSERT INTO tide.relay_outbox_config (name, outbox, tables, config, enabled)
  VALUES (p_name, p_outbox, p_tables, p_config, coalesce(p_enabled, true))
  ON CONFLICT (name) DO UPDATE
  SET outbox = p_outbox, tables = p_tables, config = p_config, enabled = excluded.enabled, author = current_user;
$$;

CREATE OR REPLACE FUNCTION tide.relay_set_tables(
  p_name text, p_tables text[], p_config jsonb DEFAULT '{}', p_enabled boolean DEFAULT true
) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  config jsonb := coalesce(p_config, '{}');
  patterns text[] := '{}';
  pattern text;
BEGIN
  PERFORM tide.check_limits(config, p_tables);
  IF coalesce(cardinality(p_tables), 0) = 0 THEN
    RAISE 'p_tables names no table' USING ERRCODE = 'invalid_parameter_value',
      HINT = 'For example ARRAY[''orders'', ''sales.*''].';
  END IF;
  FOREACH pattern IN ARRAY p_tables LOOP
    IF btrim(pattern) LIKE '%.*' THEN
      PERFORM tide.table_name_parts(rtrim(btrim(pattern), '*') || 'any_table');
    ELSIF btrim(pattern) IS DISTINCT FROM '*' THEN
      pattern := tide.qualify_table(pattern);
      PERFORM tide.check_source_table(pattern);
    END IF;
    patterns := array_append(patterns, btrim(pattern));
  END LOOP;
  IF jsonb_typeof(config -> 'tables') = 'object' AND config -> 'tables' <> '{}' THEN
    -- Only one of the two would be kept, and the other may be the one that excludes a column.
    SELECT tide.qualify_table(key) INTO pattern FROM jsonb_object_keys(config -> 'tables') key
    GROUP BY 1 HAVING count(*) > 1;
    IF FOUND THEN
      RAISE '"tables" has two keys for the table %', pattern
        USING ERRCODE = 'invalid_parameter_value', HINT = 'Put its settings under one of them.';
    END IF;
    config := jsonb_set(config, '{tables}',
      (SELECT jsonb_object_agg(tide.qualify_table(key), value) FROM jsonb_each(config -> 'tables')));
  END IF;
  PERFORM tide.save_pipeline(p_name, NULL, patterns, config, p_enabled);
END $$;

-- The entries of an "exclude_columns", without case, quotes or spaces around them. A table is NULL if none is named.
CREATE FUNCTION tide.excluded_columns(p_list jsonb) RETURNS TABLE (table_name text, column_name text)
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT btrim(parts[cardinality(parts) - 1]), btrim(parts[cardinality(parts)])
  FROM jsonb_path_query(p_list, 'lax $[*] ? (@.type() == "string")') entry,
       string_to_table(lower(translate(entry #>> '{}', '"''`', '')), ',') item,
       string_to_array(item, '.') parts
  WHERE btrim(item) <> ''
$$;

-- A table's own list replaces the pipeline's, which is easily overlooked. The relay warns of it too.
CREATE FUNCTION tide.warn_of_uncovered_columns() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  shared jsonb := NEW.config -> 'exclude_columns';
  own record;
  uncovered text;
  budget integer := 100000;
BEGIN
  FOR own IN
    SELECT key, value -> 'exclude_columns' AS list,
           btrim(split_part(lower(translate(key, '"', '')), '.', -1)) AS table_name
    FROM jsonb_each(NEW.config -> 'tables') WHERE value -> 'exclude_columns' <> 'null'
  LOOP
    SELECT string_agg(column_name, ', ' ORDER BY column_name) INTO uncovered FROM (
      SELECT column_name FROM tide.excluded_columns(shared) WHERE coalesce(table_name = own.table_name, true)
      EXCEPT
      SELECT column_name FROM tide.excluded_columns(own.list) WHERE coalesce(table_name = own.table_name, true)
    ) lost;
    IF uncovered IS NOT NULL THEN
      RAISE WARNING 'the "exclude_columns" of table % replaces the pipeline''s, and so does not exclude %',
        own.key, uncovered USING HINT = 'Repeat those entries in the table''s list to keep them out of the lake.';
    END IF;
    -- The work grows with the tables times the length of the pipeline's list.
    budget := budget - length(shared::text) / 10;
    EXIT WHEN budget < 0;
  END LOOP;
  RETURN NULL;
END $$;

CREATE TRIGGER warn_of_uncovered_columns AFTER INSERT OR UPDATE OF config ON tide.relay_outbox_config
FOR EACH ROW WHEN (NEW.config ? 'exclude_columns' AND jsonb_typeof(NEW.config -> 'tables') = 'object')
EXECUTE FUNCTION tide.warn_of_uncovered_columns();

CREATE OR REPLACE VIEW tide.leave_privileges (leaves, privileges, kind, objects) AS
SELECT leaves::text[], privileges, kind, objects::text[] FROM (VALUES
  ('{publish}', 'INSERT', 'TABLE', '{outbox_intake}'),
  ('{publish}', 'EXECUTE', 'FUNCTION', '{outbox_publish,require_publisher}'),
  ('{configure,relay}', 'SELECT', 'TABLE',
   '{schema_migrations,installation,relay_outbox_config,relay_pipeline_status,relay_leases,relay_pipeline_state,
     relay_table_state,relay_resyncs,tide_consumer_offsets,tide_outbox_config,tide_outbox_messages,relay_dlq,
     iceberg_tables,iceberg_namespace_properties}'),
  ('{configure,relay}', 'EXECUTE', 'FUNCTION',
   '{slot_name,publication_name,require_pipeline,require_outbox,relay_get_config,relay_list_configs,outbox_status,
     outbox_sweep,pending_messages,relay_delivered,relay_wait}'),
  ('{configure}', 'INSERT, UPDATE, DELETE', 'TABLE', '{relay_outbox_config}'),
  ('{configure}', 'INSERT', 'TABLE', '{relay_resyncs}'),
  ('{configure}', 'UPDATE, DELETE', 'TABLE', '{relay_dlq}'),
  ('{configure}', 'SELECT', 'TABLE', '{config_keys}'),
  ('{configure}', 'EXECUTE', 'FUNCTION',
   '{relay_set_outbox,relay_set_outbox_v2,relay_set_tables,relay_enable,relay_disable,relay_delete,relay_resync,
     relay_dlq_retry,relay_dlq_retry_all,outbox_create,outbox_create_if_not_exists,outbox_drop,outbox_enable,
     outbox_disable,save_pipeline,check_config,check_keys,expected_value,edit_distance,table_name_parts,
     qualify_table,check_source_table,check_limits}'),
  ('{relay}', 'SELECT, INSERT, UPDATE, DELETE', 'TABLE',
   '{relay_instances,relay_leases,relay_pipeline_state,relay_table_state,relay_copy_pieces,relay_resyncs,
     relay_tombstones,tide_consumer_offsets,relay_dlq,iceberg_tables,iceberg_namespace_properties}'),
  ('{relay}', 'USAGE', 'SEQUENCE', '{relay_epochs}'),
  ('{relay}', 'EXECUTE', 'FUNCTION',
   '{database_identity,release_pipeline,finish_deletion,messages_after,outbox_recover}')
) granted (leaves, privileges, kind, objects);

-- Granting the whole leave again would bring back rights that the owner has revoked by hand.
DO $$
DECLARE
  holder name;
BEGIN
  FOR holder IN SELECT rolname FROM tide.leaves JOIN pg_roles ON rolname = role_name WHERE leave = 'configure' LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION tide.check_limits TO %I', holder);
  END LOOP;
END $$;

-- Lets a migration take a table out of its pipeline for a time, and adds three config keys.

-- The view now reads a table, so that a migration can insert its own keys and need not repeat the others.
CREATE TABLE tide.config_key_rows AS SELECT * FROM tide.config_keys;
ALTER TABLE tide.config_key_rows ADD PRIMARY KEY (scope, key);
CREATE OR REPLACE VIEW tide.config_keys AS SELECT * FROM tide.config_key_rows;

-- A key in both `table` and `tables` may be set for one table, but not for an outbox.
INSERT INTO tide.config_keys (scope, key, type) VALUES
  ('table', 'include_children', 'boolean'),
  ('tables', 'include_children', 'boolean'),
  ('table', 'generated_columns', 'boolean'),
  ('tables', 'generated_columns', 'boolean'),
  ('tables', 'copy_bytes_per_second', 'integer');

-- A pause covers the table that had the name, whatever it is called later, and any table that takes the name.
-- A resumed pause stays until a relay has copied the table, as the record that a person accepted the gap.
CREATE TABLE tide.relay_pauses (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  pipeline text NOT NULL REFERENCES tide.relay_outbox_config ON DELETE CASCADE,
  schema_name name NOT NULL,
  table_name name NOT NULL,
  relation regclass NOT NULL,
  -- May resume it even when no table has the name any more.
  table_owner regrole NOT NULL,
  paused_at timestamptz NOT NULL DEFAULT now(),
  resumed_at timestamptz
);

-- An unlogged table cannot be copied, so its resume waits until it is logged again.
CREATE VIEW tide.relay_due_resumes AS
SELECT id, pipeline FROM tide.relay_pauses p
WHERE resumed_at IS NOT NULL AND (
  SELECT c.relpersistence FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.oid = p.relation OR (n.nspname, c.relname) = (p.schema_name, p.table_name)
  ORDER BY c.oid = p.relation LIMIT 1) IS DISTINCT FROM 'u';

-- Never holds a row. A definer function cannot tell who called it, so the call is an insert: anybody may fill the
-- other columns, but only the default can fill `caller`.
CREATE TABLE tide.pause_intake (
  caller name PRIMARY KEY DEFAULT current_user,
  pipeline text,
  spelling text,
  search_path name[],
  pausing boolean
);

-- Whether the pipeline's names and wildcards take the table, or a relay follows it under an earlier name.
CREATE FUNCTION tide.pipeline_takes(p_pipeline tide.relay_outbox_config, p_table oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT EXISTS (
    SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, unnest(p_pipeline.tables) pattern
    WHERE c.oid = p_table AND CASE
      WHEN btrim(pattern) IN ('*', '*.*') THEN NOT c.relispartition
      WHEN btrim(pattern) LIKE '%*' THEN
        NOT c.relispartition AND (parse_ident(rtrim(btrim(pattern), '*') || 'any_table'))[1]::name = n.nspname
      ELSE parse_ident(pattern)::name[] IN (ARRAY[c.relname], ARRAY[n.nspname, c.relname]) END)
  OR EXISTS (
    SELECT FROM tide.tide_consumer_offsets
    WHERE group_name = p_pipeline.name AND state -> 'tables' @> jsonb_build_array(jsonb_build_object('oid', p_table::int8)));
$$;

-- Takes a table and its descendants out of the pipeline's publications. A child by INHERITS that is a table of the
-- pipeline in its own right stays, with its own children.
CREATE FUNCTION tide.unpublish_table(p_pipeline tide.relay_outbox_config, p_table oid) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  tracked oid[] := ARRAY(
    SELECT c.oid FROM tide.relay_table_state s, parse_ident(s.table_name) parts, pg_class c, pg_namespace n
    WHERE s.pipeline = p_pipeline.name AND s.state <> 'dropped'
      AND n.oid = c.relnamespace AND n.nspname = parts[1]::name AND c.relname = parts[2]::name);
  member record;
  publication record;
BEGIN
  FOR member IN
    WITH RECURSIVE tree (oid) AS (
      SELECT p_table
      UNION
      SELECT c.oid FROM tree JOIN pg_inherits i ON i.inhparent = tree.oid JOIN pg_class c ON c.oid = i.inhrelid
      WHERE c.relispartition OR c.oid <> ALL (tracked))
    SELECT oid, relnamespace::regnamespace AS schema FROM tree JOIN pg_class USING (oid) WHERE relpersistence = 'p'
  LOOP
    -- A relay that has just added the table commits only if it gets this lock, and never waits for it.
    PERFORM pg_advisory_xact_lock_shared(hashtext('tideberg pause'), member.oid::integer);
    FOR publication IN
      SELECT pubname AS name, pubowner::regrole AS owner FROM pg_publication p
      WHERE starts_with(pubname, tide.publication_name(p_pipeline.id))
        -- An older snapshot may miss an entry, so then every publication is tried.
        AND (current_setting('transaction_isolation') <> 'read committed'
             OR EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = p.oid AND prrelid = member.oid))
    LOOP
      BEGIN
        EXECUTE format('ALTER PUBLICATION %I DROP TABLE ONLY %s', publication.name, member.oid::regclass);
      EXCEPTION
        WHEN undefined_object THEN NULL;
        WHEN insufficient_privilege THEN
          RAISE 'role "%", which owns schema tide, cannot unpublish %: %', current_user, member.oid::regclass, SQLERRM
            USING ERRCODE = 'insufficient_privilege', HINT = CASE WHEN pg_has_role(publication.owner, 'USAGE')
              THEN format('GRANT USAGE ON SCHEMA %s TO %I;', member.schema, current_user)
              ELSE format('GRANT %s TO %I;', publication.owner, current_user) END;
      END;
    END LOOP;
  END LOOP;
END $$;

CREATE FUNCTION tide.pause_or_resume() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  parts name[] := tide.table_name_parts(NEW.spelling);
  bare_name name := parts[cardinality(parts)];
  schemas name[] := CASE WHEN cardinality(parts) = 2 THEN parts[1:1] ELSE NEW.search_path END;
  source record;
  pauses uuid[];
  owners oid[];
  target tide.relay_outbox_config;
BEGIN
  SELECT c.oid, c.relowner, n.nspname INTO source FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relname = bare_name AND n.nspname = ANY (schemas) AND c.relkind IN ('r', 'p')
  ORDER BY array_position(schemas, n.nspname) LIMIT 1;
  SELECT array_agg(p.id) FILTER (WHERE p.resumed_at IS NULL), array_agg(coalesce(c.relowner, p.table_owner))
  INTO pauses, owners
  FROM tide.relay_pauses p LEFT JOIN pg_class c ON c.oid = p.relation
  WHERE p.pipeline = NEW.pipeline AND (p.relation = source.oid
    OR p.table_name = bare_name AND (p.schema_name = source.nspname OR source.oid IS NULL AND p.schema_name = ANY (schemas)));
  IF source.oid IS NOT NULL THEN
    owners := ARRAY[source.relowner];
  ELSIF NEW.pausing OR owners IS NULL THEN
    RAISE 'table % does not exist', NEW.spelling USING ERRCODE = 'undefined_table';
  END IF;
  IF NOT has_table_privilege(NEW.caller, 'tide.relay_outbox_config', 'UPDATE')
     AND EXISTS (SELECT FROM unnest(owners) owner WHERE NOT pg_has_role(NEW.caller, owner, 'USAGE')) THEN
    RAISE 'permission denied: role "%" neither owns table % nor may configure pipelines', NEW.caller, NEW.spelling
      USING ERRCODE = 'insufficient_privilege', HINT = 'Call it as the table''s owner.';
  END IF;

  target := tide.require_pipeline(NEW.pipeline);
  IF NOT NEW.pausing AND pauses IS NOT NULL THEN
    UPDATE tide.relay_pauses SET resumed_at = now() WHERE id = ANY (pauses);
    RETURN NULL;
  ELSIF source.oid IS NULL THEN
    RETURN NULL;
  ELSIF pauses IS NULL AND NOT tide.pipeline_takes(target, source.oid) THEN
    RAISE '% is not a table of pipeline "%"', source.oid::regclass, target.name USING ERRCODE = 'undefined_object',
      HINT = 'Name a table that `tideberg status` lists. A partition is paused with its partitioned table.';
  ELSIF target.config ->> 'publication' IS NOT NULL THEN
    RAISE 'pipeline "%" reads your own publication, which Tideberg never alters', target.name
      USING ERRCODE = 'feature_not_supported', HINT = format(
        CASE WHEN NEW.pausing THEN 'As its owner, run: ALTER PUBLICATION %I DROP TABLE %s;'
             ELSE 'As its owner, run: ALTER PUBLICATION %I ADD TABLE %s; SELECT tide.relay_resync(%L, %2$L);' END,
        target.config ->> 'publication', source.oid::regclass, target.name);
  ELSIF NEW.pausing THEN
    PERFORM tide.unpublish_table(target, source.oid);
    INSERT INTO tide.relay_pauses (pipeline, schema_name, table_name, relation, table_owner)
    SELECT target.name, source.nspname, bare_name, source.oid, source.relowner
    WHERE NOT EXISTS (SELECT FROM tide.relay_pauses WHERE id = ANY (pauses) AND relation = source.oid);
  END IF;
  RETURN NULL;
END $$;

CREATE TRIGGER pause_or_resume BEFORE INSERT ON tide.pause_intake FOR EACH ROW EXECUTE FUNCTION tide.pause_or_resume();
-- Some migrations set session_replication_role, to switch triggers off.
ALTER TABLE tide.pause_intake ENABLE ALWAYS TRIGGER pause_or_resume;

-- These two follow the caller's search_path, and so set none.
CREATE FUNCTION tide.relay_pause_table(p_name text, p_table text) RETURNS void
LANGUAGE sql AS $$
  INSERT INTO tide.pause_intake (pipeline, spelling, search_path, pausing)
  VALUES (p_name, p_table, pg_catalog.current_schemas(false), true);
$$;

CREATE FUNCTION tide.relay_resume_table(p_name text, p_table text) RETURNS void
LANGUAGE sql AS $$
  INSERT INTO tide.pause_intake (pipeline, spelling, search_path, pausing)
  VALUES (p_name, p_table, pg_catalog.current_schemas(false), false);
$$;

CREATE OR REPLACE FUNCTION tide.relay_delivered(p_name text, p_lsn pg_lsn, p_snapshot pg_snapshot) RETURNS boolean
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  awaited tide.relay_outbox_config := tide.require_pipeline(p_name);
  delivered pg_snapshot;
BEGIN
  IF EXISTS (SELECT FROM tide.relay_resyncs WHERE pipeline = p_name) THEN
    RETURN false;
  END IF;
  IF awaited.outbox IS NOT NULL THEN
    delivered := tide.delivered_snapshot(p_name);
    RETURN NOT EXISTS (SELECT FROM tide.messages_after(awaited.outbox, delivered)
                       WHERE pg_visible_in_snapshot(xid, p_snapshot)
                          -- Restored from another cluster, and so older than any snapshot of this one.
                          OR NOT pg_visible_in_snapshot(xid, pg_current_snapshot()))
       AND NOT EXISTS (SELECT FROM tide.relay_dlq
                       WHERE pipeline_name = p_name AND pg_visible_in_snapshot(retry_xid, p_snapshot));
  END IF;
  -- A slot that was only just made is ahead of tables that are not copied yet, so the offset must agree.
  -- In a WHERE clause, the cast could also be tried on an outbox's position.
  RETURN EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = tide.slot_name(awaited.id))
     AND NOT EXISTS (SELECT FROM tide.relay_due_resumes WHERE pipeline = p_name)
     AND coalesce((SELECT position::pg_lsn >= p_lsn FROM tide.tide_consumer_offsets WHERE group_name = p_name), false)
     AND coalesce((SELECT bool_and(state IN ('streaming', 'paused', 'dropped')) FROM tide.relay_table_state
                   WHERE pipeline = p_name), false);
END $$;

-- A table's owner needs no leave to pause it, so everybody may now look into the schema.
CREATE OR REPLACE FUNCTION tide.close_to_public() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  outsider regrole;
BEGIN
  REVOKE ALL ON SCHEMA tide FROM PUBLIC;
  REVOKE ALL ON ALL TABLES IN SCHEMA tide FROM PUBLIC;
  REVOKE ALL ON ALL SEQUENCES IN SCHEMA tide FROM PUBLIC;
  REVOKE ALL ON ALL FUNCTIONS IN SCHEMA tide FROM PUBLIC;
  -- Default privileges may have given rights to roles that were never let into the schema. Those must not come alive.
  FOR outsider IN
    SELECT DISTINCT held.grantee FROM (
      SELECT relacl, relowner FROM pg_class WHERE relnamespace = 'tide'::regnamespace
      UNION ALL SELECT proacl, proowner FROM pg_proc WHERE pronamespace = 'tide'::regnamespace
    ) objects (acl, owner), aclexplode(acl) held
    WHERE held.grantee NOT IN (0, owner) AND NOT has_schema_privilege(held.grantee, 'tide', 'USAGE')
      AND NOT EXISTS (SELECT FROM pg_namespace, aclexplode(nspacl) admitted
                      WHERE nspname = 'tide' AND admitted.grantee <> nspowner
                        AND pg_has_role(admitted.grantee, held.grantee, 'USAGE'))
  LOOP
    EXECUTE format('REVOKE ALL ON ALL TABLES IN SCHEMA tide FROM %1$s CASCADE;
                    REVOKE ALL ON ALL SEQUENCES IN SCHEMA tide FROM %1$s CASCADE;
                    REVOKE ALL ON ALL FUNCTIONS IN SCHEMA tide FROM %1$s CASCADE', outsider);
  END LOOP;
  GRANT USAGE ON SCHEMA tide TO PUBLIC;
  GRANT EXECUTE ON FUNCTION tide.relay_pause_table, tide.relay_resume_table TO PUBLIC;
  GRANT INSERT (pipeline, spelling, search_path, pausing) ON tide.pause_intake TO PUBLIC;
END $$;

INSERT INTO tide.leave_privileges VALUES
  ('{configure,relay}', 'SELECT', 'TABLE', '{relay_pauses,relay_due_resumes}'),
  ('{relay}', 'DELETE', 'TABLE', '{relay_pauses}');

-- Whoever may read or complete requests for a resync may do the same with pauses.
DO $$
DECLARE
  item record;
BEGIN
  FOR item IN
    SELECT privilege_type, grantee::regrole AS holder FROM pg_class, aclexplode(relacl)
    WHERE oid = 'tide.relay_resyncs'::regclass AND grantee NOT IN (0, relowner) AND privilege_type IN ('SELECT', 'DELETE')
  LOOP
    EXECUTE format('GRANT %s ON tide.relay_pauses%s TO %s', item.privilege_type,
                   CASE WHEN item.privilege_type = 'SELECT' THEN ', tide.relay_due_resumes' END, item.holder);
  END LOOP;
END $$;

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

-- Adds the config key by which a table of format v3 backfills a new column's default.

INSERT INTO tide.config_keys (scope, key, type) VALUES ('table', 'column_defaults', 'boolean');

import { escapeIdentifier } from 'pg';
import { TidebergError } from '../errors.js';
import type { Database, Queryable } from '../postgres/database.js';
import { installedVersion } from './migrate.js';

/** All that an uninstall would remove from this database. */
export interface Installation {
  schema: boolean;
  slots: string[];
  publications: string[];
  pipelines: string[];
  outboxes: { name: string; messages: number; undelivered: number }[];
  dead_letters: number;
  /** The built-in catalog's pointers. */
  catalog_tables: { name: string; metadata_location: string }[];
}

export interface CatalogFate {
  dropCatalog?: boolean;
  /** The schema to which the built-in catalog's tables are moved. */
  moveCatalogTo?: string;
}

/** Slots and publications are found by name, so that those of a schema that was dropped by hand go too. */
export async function readInstallation(database: Queryable): Promise<Installation> {
  const schema = (await installedVersion(database)) > 0;
  const { rows } = await database.query<Pick<Installation, 'slots' | 'publications'>>(
    `SELECT ARRAY(SELECT slot_name::text FROM pg_replication_slots
                  WHERE database = current_database() AND slot_name ~ '^tideberg_[0-9]+_[0-9a-f]{12}$' ORDER BY 1) AS slots,
            ARRAY(SELECT pubname::text FROM pg_publication
                  WHERE pubname ~ '^tideberg_[0-9a-f]{12}(_inserts)?$' ORDER BY 1) AS publications`,
  );
  const empty = { schema, ...rows[0]!, pipelines: [], outboxes: [], dead_letters: 0, catalog_tables: [] };
  if (!schema) return empty;
  const contents = await database.query<Partial<Installation>>(
    `SELECT ARRAY(SELECT name FROM tide.relay_outbox_config ORDER BY 1) AS pipelines,
            ARRAY(SELECT json_build_object('name', outbox_name, 'messages', count(*), 'undelivered', coalesce(
                    (SELECT max(pending_messages) FROM tide.relay_pipeline_status
                     WHERE kind = 'outbox' AND source = outbox_name), count(*)))
                  FROM tide.tide_outbox_messages GROUP BY outbox_name ORDER BY outbox_name) AS outboxes,
            (SELECT count(*)::int FROM tide.relay_dlq) AS dead_letters,
            ARRAY(SELECT json_build_object('name', table_namespace || '.' || table_name, 'metadata_location', metadata_location)
                  FROM tide.iceberg_tables ORDER BY table_namespace, table_name) AS catalog_tables`,
  );
  return { ...empty, ...contents.rows[0] };
}

/** Throws if something would be lost that the user has not named. */
export async function requireRemovable(
  database: Queryable,
  found: Installation,
  fate: CatalogFate,
): Promise<void> {
  if (!found.schema) return;
  const relays = await database.query<{ name: string }>(
    `SELECT i.id AS name FROM tide.relay_instances i
     JOIN pg_stat_activity a ON a.pid = i.backend_pid AND a.application_name = i.application_name`,
  );
  if (relays.rows.length > 0) {
    throw new TidebergError(
      'blocked',
      `A relay is still running: ${relays.rows.map(({ name }) => name).join(', ')}`,
      {
        remedy: 'Stop every relay first. Nothing was removed.',
      },
    );
  }
  const dependents = await database.query<{ object: string }>(
    `SELECT DISTINCT pg_describe_object(classid, objid, objsubid) AS object FROM pg_depend
     WHERE deptype = 'n' AND refobjid >= 16384 AND (pg_identify_object(refclassid, refobjid, 0)).schema = 'tide'
       AND (pg_identify_object_as_address(classid, objid, objsubid)).object_names[1] !~ '^tide([.]|$)'`,
  );
  if (dependents.rows.length > 0) {
    const objects = dependents.rows.map(({ object }) => object).join('; ');
    throw new TidebergError(
      'blocked',
      `Objects of yours depend on schema tide and would go with it: ${objects}`,
      {
        remedy: 'Drop or change them first. Nothing was removed.',
      },
    );
  }
  if (found.catalog_tables.length > 0 && !fate.dropCatalog && !fate.moveCatalogTo) {
    throw new TidebergError('blocked', 'The built-in catalog holds the only pointers to its Iceberg tables', {
      remedy:
        'Keep them in a schema of their own with --move-catalog-to iceberg, or give them up with --drop-catalog. Nothing was removed.',
    });
  }
}

export async function uninstall(database: Database, fate: CatalogFate): Promise<void> {
  await database.transaction(async (transaction) => {
    // Another engine may have added a table while the user was reading.
    if ((await installedVersion(transaction)) > 0)
      await transaction.query('LOCK tide.iceberg_tables IN SHARE MODE');
    const found = await readInstallation(transaction);
    await requireRemovable(transaction, found, fate);
    for (const name of found.publications)
      await transaction.query(`DROP PUBLICATION ${escapeIdentifier(name)}`);
    if (found.schema) {
      if (fate.moveCatalogTo) await moveCatalog(transaction, escapeIdentifier(fate.moveCatalogTo));
      await transaction.query('DROP SCHEMA tide CASCADE');
    }
    // The slots go last, because a rollback does not bring a slot back.
    await transaction.query('SELECT pg_drop_replication_slot(name) FROM unnest($1::name[]) name', [
      found.slots,
    ]);
  });
}

async function moveCatalog(transaction: Queryable, schema: string): Promise<void> {
  await transaction.query(
    `CREATE SCHEMA IF NOT EXISTS ${schema};
     ALTER TABLE tide.iceberg_tables SET SCHEMA ${schema};
     ALTER TABLE tide.iceberg_namespace_properties SET SCHEMA ${schema}`,
  );
}

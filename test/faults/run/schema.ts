/** Each of pgbench's own transactions adds the same amount to all four. */
export const BALANCES = {
  pgbench_accounts: 'abalance',
  pgbench_tellers: 'tbalance',
  pgbench_branches: 'bbalance',
  pgbench_history: 'delta',
};

/** The load leaves the quotes up to this id alone, so that no later change can mend one that went wrong. */
export const QUIET_QUOTES = 20;

/** The tables that have a changelog, with the columns that no migration touches. */
export const CHANGELOGS = {
  holds: { key: ['transfer', 'token'], others: ['cleared'] },
  quotes: { key: ['id'], others: ['token', 'price', 'revision'] },
};

export type ChangelogName = keyof typeof CHANGELOGS;

export const columnsOf = (table: ChangelogName) => [...CHANGELOGS[table].key, ...CHANGELOGS[table].others];

/** A trigger notes each change as the changelog must show it. Row locks put one key's changes in commit order. */
function recordChanges(table: ChangelogName): string {
  const insert = (row: string, columns: string[]) =>
    `INSERT INTO expected.${table} (_op, _xid, ${columns.join()})
     VALUES (lower(TG_OP), pg_current_xact_id()::text::bigint, ${columns.map((name) => `${row}.${name}`).join()})`;
  return `
    CREATE TABLE expected.${table} AS SELECT '' AS _op, 0::bigint AS _xid, ${columnsOf(table).join()} FROM ${table} LIMIT 0;
    ALTER TABLE expected.${table} ADD n bigserial;
    CREATE FUNCTION expected.note_${table}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      IF TG_OP = 'DELETE' THEN ${insert('OLD', CHANGELOGS[table].key)};
      ELSE ${insert('NEW', columnsOf(table))};
      END IF;
      RETURN NULL;
    END $$;
    CREATE TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON ${table} FOR EACH ROW EXECUTE FUNCTION expected.note_${table}()`;
}

/** The outbox's messages, in the columns that the judge compares. */
export const MESSAGES = `
  SELECT id AS outbox_id, payload, created_at, (payload ->> 'transfer')::int AS transfer, (payload ->> 'token')::uuid AS token
  FROM tide.tide_outbox_messages`;

/** Goes on top of pgbench's tables. `stranded` is for rows that reached the lake and were then lost in a failover. */
export const SCHEMA = `
  ALTER TABLE pgbench_history ADD id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, ADD token uuid DEFAULT gen_random_uuid();
  CREATE SEQUENCE transfers;
  CREATE FUNCTION token_of(transfer int) RETURNS uuid RETURN md5(transfer::text)::uuid;
  CREATE TABLE legs (transfer int, token uuid, leg int);
  CREATE TABLE holds (transfer int, token uuid, cleared boolean, PRIMARY KEY (transfer, token));
  CREATE TABLE quotes (id int PRIMARY KEY, token uuid DEFAULT gen_random_uuid(), price int, revision int, note_0 text);
  INSERT INTO quotes (id, price) SELECT id, 0 FROM generate_series(1, ${QUIET_QUOTES}) id;
  SELECT tide.outbox_create('transfers');

  CREATE SCHEMA expected;
  ${recordChanges('holds')};
  ${recordChanges('quotes')};

  CREATE SCHEMA stranded;
  CREATE TABLE stranded.legs (LIKE legs);
  CREATE TABLE stranded.messages AS ${MESSAGES} LIMIT 0`;

import { beforeAll, expect, test } from 'vitest';
import { createDatabase, type Login, type TestDatabase } from '../support/postgres.js';
import { migrateAs } from './installed.js';

let db: TestDatabase;
beforeAll(async () => {
  db = await createDatabase();
  await db.query('ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC');
  await migrateAs(db);
  await db.query(
    `ALTER DEFAULT PRIVILEGES REVOKE SELECT ON TABLES FROM PUBLIC;
     SELECT tide.outbox_create('a'), tide.outbox_create('b'); CREATE TABLE salaries (id int PRIMARY KEY)`,
  );
});

const ACTIONS = {
  publish: "SELECT tide.outbox_publish('a', '{}')",
  configure:
    "SELECT tide.relay_set_outbox('p', 'a', 'iceberg'), tide.relay_resync('p'), tide.outbox_enable('a')",
  relay:
    "SELECT nextval('tide.relay_epochs'); UPDATE tide.tide_consumer_offsets SET state = NULL WHERE false",
  watch: 'SELECT * FROM tide.relay_pipeline_status',
  grant: 'SELECT tide.grant_relay(current_user)',
};

async function allowed(role: Login): Promise<string[]> {
  const names = [];
  for (const [name, statement] of Object.entries(ACTIONS)) {
    const refusal = await role.query(statement).then(
      () => undefined,
      (error) => error,
    );
    if (refusal) expect(refusal.code).toBe('42501');
    else names.push(name);
  }
  return names;
}

test('each leave is granted and revoked alone', async () => {
  const role = await db.createRole();
  const call = (name: string) => db.query(`SELECT tide.${name}`, [role.name]);
  expect(await allowed(role)).toEqual([]);
  await call("outbox_grant_publish(p_outbox => 'a', p_role => $1)");
  expect(await allowed(role)).toEqual(['publish']);
  await expect(role.query("SELECT tide.outbox_publish('b', '{}')")).rejects.toThrow(
    /may not publish to outbox "b"/,
  );
  await call("outbox_revoke_publish('a', $1), tide.grant_configure($1)");
  expect(await allowed(role)).toEqual(['configure', 'watch']);
  await call('grant_relay($1), tide.revoke_configure($1)');
  expect(await allowed(role)).toEqual(['relay', 'watch']);
  await call('revoke_relay($1)');
  expect(await allowed(role)).toEqual([]);
});

test("members of a publishing role may publish, and so may the owner's definer functions", async () => {
  const [group, member, stranger] = [await db.createRole(), await db.createRole(), await db.createRole()];
  await db.admin.query(`GRANT ${group.name} TO ${member.name}`);
  await db.query("SELECT tide.outbox_grant_publish('b', $1)", [group.name]);
  await db.query(
    `CREATE FUNCTION place_order() RETURNS void LANGUAGE sql SECURITY DEFINER AS $$ SELECT tide.outbox_publish('b', '2') $$`,
  );
  await member.query("SELECT tide.outbox_publish('b', '1')");
  await stranger.query('SELECT place_order()');
  expect(
    await db.value(
      "SELECT jsonb_agg(payload ORDER BY id) FROM tide.tide_outbox_messages WHERE outbox_name = 'b'",
    ),
  ).toEqual([1, 2]);
});

test('the author is whoever last changed what is exported', async () => {
  const role = await db.createRole();
  const author = () => db.value("SELECT author FROM tide.relay_outbox_config WHERE name = 't'");
  await db.query('SELECT tide.grant_configure($1)', [role.name]);
  await expect(role.query("SELECT tide.relay_set_tables('t', '{salaries}')")).rejects.toThrow(
    /may not read table salaries/,
  );
  await db.query("SELECT tide.relay_set_tables('t', '{salaries}')");
  await role.query("SELECT tide.relay_disable('t')");
  expect(await author()).toBe(db.name);
  await role.query(
    `UPDATE tide.relay_outbox_config SET config = '{"warehouse": "/w"}', author = $1 WHERE name = 't'`,
    [db.name],
  );
  expect(await author()).toBe(role.name);
});

test('only pausing is open to PUBLIC, and definer functions pin their search_path', async () => {
  const open = await db.rows(
    `SELECT name FROM (
       SELECT proname, coalesce(proacl, acldefault('f', proowner)) FROM pg_proc WHERE pronamespace = 'tide'::regnamespace
       UNION ALL SELECT relname, relacl FROM pg_class WHERE relnamespace = 'tide'::regnamespace
       UNION ALL SELECT nspname, nspacl FROM pg_namespace WHERE nspname = 'tide'
     ) objects (name, acl), aclexplode(acl) WHERE grantee = 0 ORDER BY 1`,
  );
  expect(open.map(({ name }) => name)).toEqual(['relay_pause_table', 'relay_resume_table', 'tide']);
  const paths = await db.rows(
    "SELECT DISTINCT proconfig FROM pg_proc WHERE pronamespace = 'tide'::regnamespace AND prosecdef",
  );
  expect(paths).toEqual([{ proconfig: ['search_path=pg_catalog, pg_temp'] }]);
});

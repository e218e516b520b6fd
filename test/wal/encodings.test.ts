import { expect, test } from 'vitest';
import { copyText } from '../../src/postgres/copy-text.js';
import type { SourceContext } from '../../src/sources/source.js';
import { formatLsn } from '../../src/sources/wal/lsn.js';
import { findTransactions } from '../../src/sources/wal/decode/find-transactions.js';
import type { TransactionFingerprint } from '../../src/sources/wal/decode/fingerprint.js';
import { Rig } from '../outbox/rig.js';
import { runCli } from '../support/cli.js';
import { saveTables } from '../support/pipelines.js';
import { createDatabase } from '../support/postgres.js';
import { Mirror } from './mirror.js';

const inEncoding = (name: string) => ({ with: `ENCODING '${name}' LOCALE 'C' TEMPLATE template0` });
const standIns = (hex: string) =>
  String.fromCodePoint(...[...Buffer.from(hex, 'hex')].map((byte) => 0x10fe00 + byte));
const escapes = (hex: string) => hex.replace(/../g, '\\x$&');
const textOf = (hex: string) => `convert_from('\\x${hex}', getdatabaseencoding())`;

// `one` and `two` are codes without a character.
test.each([
  { encoding: 'WIN1252', transport: 'stream', word: 'größe€', one: '81', two: '8d' },
  { encoding: 'EUC_JP', transport: 'sql', word: '日本ｱ丂', one: 'a9a1', two: '8fa1a1' },
  { encoding: 'SQL_ASCII', transport: 'stream', word: 'größe😀', one: 'e9', two: 'f48fba81' },
])('bytes without a character are rescued, in $encoding by $transport', async (given) => {
  const { encoding, transport, word } = given;
  const [one, two] = [textOf(given.one), textOf(given.two)];
  const mirror = await Mirror.create(
    `CREATE TABLE t (k text PRIMARY KEY, n int, "${word}" text[], doc jsonb, big text);
     ALTER TABLE t ALTER big SET STORAGE EXTERNAL;
     CREATE TABLE keyless (v text, list text[]); ALTER TABLE keyless REPLICA IDENTITY FULL;
     CREATE TABLE log (id int PRIMARY KEY, "${word}" text);
     CREATE PUBLICATION "${word}" FOR TABLE t, keyless, log;
     INSERT INTO t VALUES (${one}, 1, ARRAY['\\' || ${one}, '', NULL], NULL, repeat('x', 5000) || ${two}),
                          (${two}, 2, NULL, NULL, NULL), ('${word}', 3, NULL, NULL, NULL);
     INSERT INTO keyless VALUES (${one}, ARRAY[${one}]), (${two}, ARRAY[${one}])`,
    { transport, publication: word, tables: { log: { mode: 'changelog' } } },
    inEncoding(encoding),
  );
  mirror.start();
  await mirror.caughtUp();
  await mirror.run(
    `UPDATE t SET n = 10 WHERE k = ${one}; DELETE FROM t WHERE k = ${two}; DELETE FROM keyless WHERE v = ${two};
     INSERT INTO t VALUES ('${word}' || ${two}, 4, NULL, jsonb_build_object('a', ${one}), NULL);
     INSERT INTO log VALUES (1, '${word}' || ${one})`,
  );
  await mirror.caughtUp();

  const rows = async (table: string) =>
    (await mirror.rows(table)).map((row) => ({ ...row, _rescued: JSON.parse(row._rescued as string) }));
  const [first, second] = [standIns(given.one), standIns(given.two)];
  const big = 'x'.repeat(5000);
  expect((await rows('t')).sort((a, b) => Number(a.n) - Number(b.n))).toMatchObject([
    { k: word, _rescued: null },
    {
      k: word + second,
      doc: `{"a": "${first}"}`,
      _rescued: { k: word + escapes(given.two), doc: `{"a": "${escapes(given.one)}"}` },
    },
    {
      k: first,
      [word]: [`\\${first}`, '', null],
      big: big + second,
      _rescued: {
        k: escapes(given.one),
        [word]: [`\\\\${escapes(given.one)}`, '', null],
        big: big + escapes(given.two),
      },
    },
  ]);
  expect(await rows('keyless')).toMatchObject([{ v: first, list: [first] }]);
  const [logged] = await rows('log');
  expect(logged).toMatchObject({ [word]: word + first });
  expect(await mirror.db.value(`SELECT E'${logged._rescued[word]}' = "${word}" FROM log`)).toBe(true);
  await mirror.relay.waitFor(async () => (await mirror.status('log')).rescued_values === '1');
  expect(mirror.relay.output).toMatch(/"level":"warn".*public\.log.*_rescued/);
  expect(mirror.recopied()).toEqual([]);

  const verified = await runCli(['verify'], { db: mirror.db });
  expect(verified.code, verified.output).toBe(0);
});

test("a new column's default is rescued likewise", async () => {
  const mirror = await Mirror.create(
    'CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)',
    { format_version: 3 },
    inEncoding('WIN1252'),
  );
  await mirror.once();
  await mirror.run("ALTER TABLE t ADD v text DEFAULT 'é' || chr(129)");
  // The copy's stored plan holds the default too.
  mirror.fault('before-commit kill');
  await mirror.start().exited;
  await mirror.once();
  expect(await mirror.rows('t')).toMatchObject([
    { v: `é${standIns('81')}`, _rescued: JSON.stringify({ v: 'é\\x81' }) },
  ]);
});

test('such a byte in one slot does not keep the other slots from being parked', async () => {
  const mirror = await Mirror.create(
    'CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE u (k text PRIMARY KEY)',
    {},
    { ...inEncoding('WIN1252'), tables: ['t'] },
  );
  await saveTables(mirror.db, 'q', ['u']);
  await mirror.once();
  await mirror.run(
    "UPDATE tide.relay_outbox_config SET enabled = false WHERE name = 'q'",
    "UPDATE tide.tide_consumer_offsets SET state = state - 'parked' WHERE group_name = 'p'",
    'INSERT INTO u VALUES (chr(129))',
  );
  await mirror.once();
  const parked = "SELECT state ? 'parked' FROM tide.tide_consumer_offsets WHERE group_name = 'p'";
  expect(await mirror.db.value(parked)).toBe(true);
});

test('a transaction is found in the slot behind such a byte and a long row', async () => {
  const db = await createDatabase(inEncoding('WIN1252'));
  await db.query('CREATE TABLE t (v text); CREATE PUBLICATION pub FOR TABLE t');
  await db.query("SELECT pg_create_logical_replication_slot($1, 'pgoutput')", [db.name]);
  await db.query("INSERT INTO t VALUES (repeat('x', 2000000)), (chr(129))");
  await db.query("INSERT INTO t VALUES ('last')");
  const [raw, client] = [await db.connect(), await db.connect()];
  await raw.query("SET client_encoding = 'SQL_ASCII'");
  const { rows } = await raw.query(
    `SELECT data FROM pg_logical_slot_peek_binary_changes($1, NULL, NULL, 'proto_version', '1', 'publication_names', 'pub')
     WHERE get_byte(data, 0) = ascii('B') ORDER BY lsn DESC LIMIT 1`,
    [db.name],
  );
  const begin: Buffer = rows[0].data;
  const wanted = { commitLsn: formatLsn(begin.readBigUInt64BE(1)) } as TransactionFingerprint;
  const context = { database: { session: (work) => work(client) } } as SourceContext;
  const found = await findTransactions([wanted], { slot: db.name, publications: ['pub'] }, context);
  expect(found).toMatchObject([{ ...wanted, xid: begin.readUInt32BE(17) }]);
});

test('a UTF8 database may hold the stand-ins themselves', async () => {
  const mirror = await Mirror.create(
    `CREATE TABLE t (k text PRIMARY KEY); INSERT INTO t VALUES ('${standIns('81')}')`,
  );
  await mirror.once();
  expect(await mirror.rows('t')).toEqual([{ k: standIns('81') }]);
});

test("an outbox's message is rescued likewise", async () => {
  const rig = await Rig.create({}, inEncoding('WIN1252'));
  await rig.db.query("SELECT tide.outbox_publish('events', jsonb_build_object('a', 'é' || chr(129)), '{}')");
  await rig.deliver();
  expect(await rig.select('payload, _rescued')).toEqual([
    [`{"a": "é${standIns('81')}"}`, JSON.stringify({ payload: '{"a": "é\\x81"}' })],
  ]);
  const verified = await runCli(['verify'], { db: rig.db });
  expect(verified.code, verified.output).toBe(0);
});

const HIGH = 'generate_series(161, 254)';
const BYTES = 'SELECT to_hex(byte) FROM generate_series(128, 255) byte';
const pairs = (...prefixes: string[]) =>
  `SELECT prefix || to_hex(a) || to_hex(b) FROM unnest('{${prefixes.map((each) => `"${each}"`).join()}}'::text[]) prefix, ${HIGH} a, ${HIGH} b`;

test.each([
  ['LATIN1', BYTES],
  ['WIN1255', BYTES],
  ['EUC_CN', pairs('')],
  ['EUC_KR', pairs('')],
  ['EUC_JIS_2004', pairs('', '8f')],
  ['EUC_TW', pairs('', '8ea2', '8ea7')],
])('every code of %s reads as Postgres translates it, or as its stand-ins', async (encoding, codes) => {
  const client = await (await createDatabase(inEncoding(encoding))).connect();
  await client.query(`CREATE FUNCTION utf8(code text) RETURNS text LANGUAGE plpgsql AS $$ BEGIN
    RETURN encode(convert(decode(code, 'hex'), getdatabaseencoding(), 'UTF8'), 'hex');
    EXCEPTION WHEN untranslatable_character THEN RETURN ''; END $$`);
  const chunks: Buffer[] = [];
  const count = await copyText(
    client,
    `SELECT code, utf8(code), convert_from(decode(code, 'hex'), getdatabaseencoding()) FROM (${codes}) codes (code)`,
    (chunk) => void chunks.push(Buffer.from(chunk)),
  );
  const lines = Buffer.concat(chunks).toString().split('\n').slice(0, -1);
  expect(lines).toHaveLength(count);
  const wrong = lines
    .map((line) => line.split('\t'))
    .filter(([code, utf8, text]) => text !== (Buffer.from(utf8!, 'hex').toString() || standIns(code!)));
  expect(wrong).toEqual([]);
});

import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TidebergError } from '../../src/errors.js';
import { resolveAddress } from '../../src/postgres/address.js';
import { parseConnectionString } from '../../src/postgres/connection-string.js';
import { createDatabase } from '../support/postgres.js';
import { fuzzOptions } from './settings.js';

const soup = (...units: string[]) => fc.string({ unit: fc.constantFrom(...units), maxLength: 8 });

const PUNCTUATION = [...'\'\\ =%&?@/#:,[]+"', '\t', '\u00a0', '%41', '%00', '%zz'];

test('what libpq accepts is read as libpq reads it', async () => {
  const db = await createDatabase();
  const { port } = new URL(db.url);
  await db.admin.query('CREATE EXTENSION dblink');
  // The text differs only after the address, so libpq connects to this server or to none.
  const forms = [
    (text: string) =>
      `host=127.0.0.1 port=${port} user=${db.name} password=${db.password} application_name=${text} sslmode=disable`,
    (text: string) => `${db.url}?application_name=${text}&sslmode=disable`,
  ];
  // Postgres escapes what is not printable ASCII in an application's name, and newer libpq trims spaces in a URL.
  const text = soup(
    ...PUNCTUATION.filter((unit) => /^[ -~]+$/.test(unit)),
    'a',
    'b',
    "'",
    ' application_name = ',
  );
  let accepted = 0;
  await fc.assert(
    fc.asyncProperty(fc.nat(1), text, async (form, typed) => {
      // The driver sends only UTF-8, so an escape that is none, such as %ab, is taken as it was typed.
      fc.pre(form === 0 || !/%[ab][ab]/.test(typed));
      const string = forms[form]!(form === 0 ? typed : typed.replaceAll(' ', '%20'));
      const theirs = await db.admin
        .value<string>("SELECT name FROM dblink($1, 'SHOW application_name') AS link (name text)", [string])
        .catch(() => undefined);
      if (theirs === undefined) return;
      accepted++;
      const { host, user, password, application_name = '' } = parseConnectionString(string);
      expect([host, user, password, application_name.slice(0, 63)]).toEqual([
        '127.0.0.1',
        db.name,
        db.password,
        theirs,
      ]);
    }),
    fuzzOptions(150),
  );
  expect(accepted).toBeGreaterThan(0);
});

test('any value reads back from a URL and from key=value pairs', () => {
  const text = fc
    .oneof(soup(...PUNCTUATION, 'a', 'é'), fc.string({ unit: 'grapheme' }))
    .map((each) => `x${each.replaceAll('\0', '')}`);
  const spellings = [
    (value: string) => `'${value.replace(/['\\]/g, '\\$&')}'`,
    (value: string) => value.replace(/[\t-\r '\\]/g, '\\$&'),
  ];
  fc.assert(
    fc.property(text, text, text, (user, password, dbname) => {
      const expected = { user, password, dbname, host: 'h', port: '7' };
      const [u, p, d] = [user, password, dbname].map(encodeURIComponent);
      expect(parseConnectionString(`postgres://${u}:${p}@h:7/${d}`)).toEqual(expected);
      expect(parseConnectionString(`postgres://h:7?user=${u}&password=${p}&dbname=${d}`)).toEqual(expected);
      for (const spell of spellings) {
        const pairs = Object.entries(expected).map(([name, value]) => `${name}=${spell(value)}`);
        expect(parseConnectionString(pairs.join(' '))).toEqual(expected);
      }
    }),
    fuzzOptions(1000),
  );
});

test('a password typed with no quoting is taken or refused, and no part of it is shown or dialled', async () => {
  const forms = [
    (password: string) => `postgres://ann:${password}@db.test/shop`,
    (password: string) => `postgres://ann:${password}@db.test:5432/shop?sslmode=require`,
    (password: string) => `postgres://db.test/shop?user=ann&password=${password}`,
    (password: string) => `host=db.test user=ann password=${password} dbname=shop`,
    (password: string) => `mysql://ann:${password}@db.test/shop`,
  ];
  const passwords = soup(...PUNCTUATION, 'hunter', 'hunter=', '?hunter=', ' hunter=', '&hunter=', '1');
  await fc.assert(
    fc.asyncProperty(fc.constantFrom(...forms), passwords, async (form, password) => {
      const outcome = await resolveAddress({ url: form(password) }, {}).catch(
        (error: unknown) => error as TidebergError,
      );
      if (outcome instanceof Error) {
        expect(outcome).toMatchObject({ kind: 'config', remedy: expect.any(String) });
        expect(outcome.message + outcome.remedy).not.toContain('hunter');
      } else {
        expect(JSON.stringify([outcome.servers, outcome.user, outcome.dbname])).not.toContain('hunter');
      }
    }),
    fuzzOptions(3000),
  );
});

test('any text gives parameters without a NUL, or an error with a remedy', () => {
  const text = fc.string({
    unit: fc.constantFrom(...PUNCTUATION, '\0', 'a', 'host=', 'port=', '__proto__=', '1'),
    size: 'medium',
  });
  fc.assert(
    fc.property(
      fc.constantFrom('', 'postgres://', 'user='),
      text,
      fc.constantFrom(1, 1, 1, 500),
      (start, rest, times) => {
        let values: string[] = [];
        try {
          values = Object.values(parseConnectionString(start + rest.repeat(times)));
        } catch (error) {
          expect(error).toBeInstanceOf(TidebergError);
          expect((error as TidebergError).remedy).toBeDefined();
        }
        expect(values.join('')).not.toContain('\0');
      },
    ),
    fuzzOptions(2000),
  );
});

test.each([
  ['postgres://ann:pa?ss=word@a/shop', { password: 'pa?ss=word', host: 'a' }],
  ['host=a password=no\u00a0break', { password: 'no\u00a0break' }],
  ["host=a user=ann user=''", { host: 'a' }],
])('%j is read as libpq reads it', (text, expected) => {
  expect(parseConnectionString(text)).toMatchObject(expected);
  expect(parseConnectionString(text).user).toBe(text.startsWith('host') ? undefined : 'ann');
});

test.each([
  'host=a port=0x10',
  'host=a port=1e3',
  'host=a,b,c port=1,2',
  'postgres://a%00b@a/shop',
  `host=${'a'.repeat(70_000)}`,
])('case %# is refused', async (url) => {
  await expect(resolveAddress({ url }, {})).rejects.toMatchObject({ kind: 'config' });
});

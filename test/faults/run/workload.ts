import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { tempDir } from '../../support/cleanup.js';
import { runProgram } from '../../support/install-once.js';
import { installSchema } from '../../support/pipelines.js';
import type { Login } from '../../support/postgres.js';
import { TestProcess } from '../../support/process.js';
import { aptProgram } from '../../support/tools.js';
import { waitFor } from '../../support/wait-for.js';
import { BALANCES, QUIET_QUOTES, SCHEMA } from './schema.js';

/** A transfer makes so many rows in `legs`, changes in `holds` and messages in the outbox. */
export const PARTS = 3;

export type TransferTable = 'legs' | 'holds';

/** The statements of each part of a transfer. */
function partsOf(transfer: number | string, tables: TransferTable[] = ['legs', 'holds']): string[] {
  const token = `token_of(${transfer})`;
  const changes = [
    `INSERT INTO holds VALUES (${transfer}, ${token})`,
    `UPDATE holds SET cleared = true WHERE transfer = ${transfer}`,
    `DELETE FROM holds WHERE transfer = ${transfer}`,
  ];
  return changes.map((holds, index) => {
    const statements = { holds, legs: `INSERT INTO legs VALUES (${transfer}, ${token}, ${index + 1})` };
    return `${tables.map((table) => statements[table]).join(';\n')};
      SELECT tide.outbox_publish('transfers', jsonb_build_object('transfer', ${transfer}, 'token', ${token}));`;
  });
}

/** The pauses make transfers overlap, and commit in another order than they began. */
const TRANSFER = `
  BEGIN;
  SELECT nextval('transfers') AS transfer \\gset
  ${partsOf(':transfer')
    .map((part) => `${part}\n\\set pause random(0, 40)\n\\sleep :pause ms`)
    .join('\n')}
  \\if :transfer % 10 = 0
    ROLLBACK;
  \\else
    COMMIT;
  \\endif
`;

/** Unlike a hold, a quote is inserted, updated and deleted in separate transactions. */
const QUOTE = `
  \\set id ${QUIET_QUOTES} + random(1, 8)
  \\set price random(1, 1000000)
  \\if :price % 4 = 0
    DELETE FROM quotes WHERE id = :id;
  \\else
    INSERT INTO quotes (id, price) VALUES (:id, :price) ON CONFLICT (id) DO UPDATE SET price = :price;
  \\endif
`;

/** One transaction that every pipeline must deliver: a transfer in the given tables, a deposit and a quote. */
export function changeEverything(transfer: number, tables?: TransferTable[]): string {
  const { pgbench_history: delta, ...balances } = BALANCES;
  const deposits = Object.entries(balances).map(
    ([table, balance]) => `UPDATE ${table} SET ${balance} = ${balance} + 1 WHERE ${balance[0]}id = 1;`,
  );
  return `${partsOf(transfer, tables).join('\n')}
    ${deposits.join('\n')}
    INSERT INTO pgbench_history (${delta}) VALUES (1);
    UPDATE quotes SET price = ${transfer} WHERE id = 1`;
}

export const nextTransfer = (db: Login) => db.value<number>("SELECT nextval('transfers')::int");

/** Creates the tables and the outbox. The load, once started, comes back whenever it loses its server. */
export async function prepareWorkload(db: Login, seed: number) {
  const pgbench = await aptProgram('pgbench', 'postgresql');
  await runProgram(pgbench, ['--initialize', '--init-steps=dtGp', db.url]);
  await installSchema(db);
  await db.query(SCHEMA);
  const dir = tempDir();
  writeFileSync(join(dir, 'transfer.sql'), TRANSFER);
  writeFileSync(join(dir, 'quote.sql'), QUOTE);
  const mix = ['--builtin=tpcb-like@12', '--file=transfer.sql@6', '--file=quote.sql@1'];
  const pace = ['--client=4', '--rate=30', '--no-vacuum', '--time=86400'];

  let load: TestProcess | undefined;
  let running = new AbortController();
  async function keepRunning(signal: AbortSignal) {
    while (!signal.aborted) {
      load = new TestProcess(pgbench, [...mix, ...pace, `--random-seed=${seed++}`, db.url], { cwd: dir });
      await load.exited;
      await sleep(300);
    }
  }
  async function kill() {
    running.abort();
    await load?.kill();
  }

  return {
    start() {
      running = new AbortController();
      void keepRunning(running.signal);
    },
    kill,
    /** Returns once its last transaction has ended. */
    async stop() {
      await kill();
      await waitFor(() =>
        db.value("SELECT NOT EXISTS (SELECT FROM pg_stat_activity WHERE application_name = 'pgbench')"),
      );
    },
  };
}

// Replays an application's migrations under a running relay, and counts those that make it read a table again.
import { mkdir, mkdtemp, readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { Command } from 'commander';
import { positiveInteger } from '../src/cli/options.js';
import { cleanUpFile, tempDir } from '../test/support/cleanup.js';
import { runCliOk, startCli } from '../test/support/cli.js';
import { CACHE_DIR } from '../test/support/project.js';
import { transpileProduct } from '../test/support/transpile.js';
import { verify } from './equality.js';
import { formatFigure } from './figures.js';
import { applyMigration, PIPELINE, type Applied } from './migrations/apply.js';
import { findRereads, isRewrite, type Reread } from './migrations/rereads.js';
import { seed, TABLES, userTables } from './migrations/seed.js';
import { Server } from './server.js';

const command = new Command('npm run bench:migrations --')
  .argument('<folder>', 'its *.sql files but down.sql, at any depth, are applied in the order of their paths')
  .option('--rows <n>', 'how many rows an empty table is given', positiveInteger, 100)
  .option('--verify-every <n>', 'how many migrations lie between two comparisons', positiveInteger, 25)
  .parse();
const folder = command.args[0]!;
const { rows, verifyEvery } = command.opts<{ rows: number; verifyEvery: number }>();
const files = (await readdir(folder, { recursive: true }).catch(() => []))
  .filter((path) => /(?<!\bdown)\.sql$/.test(path))
  .sort(new Intl.Collator('en', { numeric: true }).compare);
if (files.length === 0) command.error(`${folder} is not a folder with *.sql files.`);

type Outcome = Applied & { rereads: Reread[] };

async function replay(): Promise<void> {
  const db = await Server.start({ shared_buffers: '256MB', autovacuum: 'on', jit: 'off' });
  await runCliOk(['init'], { db });
  await db.query("SELECT tide.relay_set_tables($1, '{*}', $2)", [
    PIPELINE,
    { warehouse: tempDir(), flush_interval_ms: 100 },
  ]);
  const relay = startCli(['run'], { db });
  const caughtUp = async () => {
    // A pipeline without tables never counts as delivered.
    if (await db.value(`SELECT NOT EXISTS (${TABLES})`)) return;
    const lsn = await db.value('SELECT pg_current_wal_insert_lsn()');
    await relay.waitFor(
      () => db.value('SELECT tide.relay_delivered($1, $2, pg_current_snapshot())', [PIPELINE, lsn]),
      {
        timeoutMs: 120_000,
      },
    );
  };

  const outcomes: Outcome[] = [];
  let before = await userTables(db);
  for (const file of files) {
    const [since, logged] = [Date.now(), relay.logs().length];
    try {
      const applied = await applyMigration(db, await readFile(join(folder, file), 'utf8'), caughtUp);
      await caughtUp();
      const after = await userTables(db);
      const rereads = await findRereads(db, relay.logs().slice(logged), { before, after }, since);
      outcomes.push({ ...applied, rereads });
      printOutcome(file, outcomes.at(-1)!);

      let seeded = false;
      for (const table of after) if (table.rows === 0 && (await seed(db, table, rows))) seeded = true;
      if (seeded) await caughtUp();
      before = seeded ? await userTables(db) : after;
      if (outcomes.length % verifyEvery !== 0 && outcomes.length < files.length) continue;
      await verify(db);
      const filled = before.filter((table) => table.rows > 0).length;
      console.log(
        `Equal after ${outcomes.length} migrations; ${filled} of ${before.length} tables have rows`,
      );
    } catch (cause) {
      throw new Error(`The replay failed at ${file}`, { cause });
    }
  }
  printSummary(outcomes);
}

function printOutcome(file: string, { paused, emptied, rereads }: Outcome): void {
  const lines = [
    ...(paused.length > 0 ? [`paused ${paused.join(', ')}`] : []),
    ...(emptied.length > 0 ? [`emptied ${emptied.join(', ')} first`] : []),
    ...rereads.map((reread) => {
      const { table, read, written, reason } = reread;
      return `${isRewrite(reread) ? 'rewrote' : 'reread'} ${table} (${read} read, ${written} written): ${reason}`;
    }),
  ];
  if (lines.length > 0) console.log([file, ...lines].join('\n  '));
}

function printSummary(outcomes: Outcome[]): void {
  const print = (name: string, counts: (outcome: Outcome) => boolean, atMost?: number) => {
    const count = outcomes.filter(counts).length;
    const [value, detail] = [(100 * count) / outcomes.length, `${count} of ${outcomes.length}`];
    console.log(formatFigure({ name, value, unit: '%', detail, target: atMost ? { atMost } : undefined }));
  };
  console.log('\nA table is rewritten if it is read again and more than half of its rows are written.');
  print('Migrations that read a table again', ({ rereads }) => rereads.length > 0);
  print('Migrations that rewrote a table', ({ rereads }) => rereads.some(isRewrite), 3);
  print(
    'Others that read an empty table, and so might have rewritten it',
    ({ rereads }) => !rereads.some(isRewrite) && rereads.some(({ read }) => read === 0),
  );
  print('Migrations that needed a pause', ({ paused }) => paused.length > 0);
  print('Migrations that needed generated rows deleted', ({ emptied }) => emptied.length > 0);
}

await mkdir(CACHE_DIR, { recursive: true });
process.env.TEST_RUN_DIR = await mkdtemp(join(CACHE_DIR, 'bench-'));
try {
  await transpileProduct(process.env.TEST_RUN_DIR);
  await replay();
} finally {
  await cleanUpFile();
  await rm(process.env.TEST_RUN_DIR, { recursive: true });
}

import type { Command } from 'commander';
import { hasFailed } from '../verify/report.js';
import { examples, positiveInteger, seconds } from './options.js';
import type { VerifyFlags } from './verify-lake.js';

export function registerVerify(program: Command): void {
  const command = program
    .command('verify')
    .description(
      'compare every value in the lake with Postgres, also under writes; exits with 1 if any differs',
    )
    .argument('[names...]', 'tables, outboxes or pipelines (default: all)')
    .option('--pipeline <name>', "only this pipeline's")
    .option('--repair', 'copy the tables that differ again, except logs, and compare once more')
    .option('--limit <n>', 'how many differing rows to name for each table', positiveInteger, 20)
    .option('--timeout <seconds>', 'how long to wait for a running relay to catch up', seconds, 300)
    .action(async (names: string[]) => {
      const options = command.optsWithGlobals<VerifyFlags>();
      const { verifyLake } = await import('./verify-lake.js');
      const { renderVerdicts } = await import('../verify/report-text.js');
      const tables = await verifyLake(names, options);
      const ok = !tables.some(hasFailed);
      const json = () => `${JSON.stringify({ ok, tables }, undefined, 2)}\n`;
      process.stdout.write(options.output === 'json' ? json() : renderVerdicts(tables));
      if (!ok) process.exitCode = 1;
    });
  examples(command, ['tideberg verify', 'tideberg verify public.orders --repair']);
}

import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { hasKind } from '../errors.js';
import { readStatus } from '../observe/status.js';
import { screenful } from '../observe/terminal-text.js';
import { redact } from '../redaction.js';
import { type CommonOptions, examples, seconds } from './options.js';
import type { Workspace } from './workspace.js';

type StatusOptions = CommonOptions & { watch?: boolean; interval: number };

export function registerStatus(program: Command): void {
  const command = program
    .command('status')
    .description("show each pipeline's owner, lag, tables and last error")
    .argument('[pipelines...]', 'default: all')
    .option('--watch', 'keep showing it; as JSON, one line each time')
    .option('--interval <seconds>', 'the time between readings with --watch', seconds, 2)
    .action(async (names: string[]) => {
      const options = command.optsWithGlobals<StatusOptions>();
      const { withWorkspace } = await import('./workspace.js');
      await withWorkspace(options, async (workspace) => {
        await workspace.pipelines(names);
        if (options.watch) await watch(workspace, names, options);
        else process.stdout.write(await describe(workspace, names, options));
      });
    });
  examples(command, [
    'tideberg status --watch',
    "tideberg status --output json | jq '.pipelines[].lag_seconds'",
  ]);
}

async function describe({ database }: Workspace, names: string[], options: StatusOptions): Promise<string> {
  const pipelines = (await readStatus(database)).filter(
    ({ name }) => names.length === 0 || names.includes(name),
  );
  if (options.output !== 'json') {
    const { renderStatus } = await import('../observe/status-text.js');
    return renderStatus(pipelines);
  }
  return `${JSON.stringify({ pipelines }, undefined, options.watch ? 0 : 2)}\n`;
}

async function watch(workspace: Workspace, names: string[], options: StatusOptions): Promise<void> {
  const { signal } = workspace;
  const frame = (text: string) => {
    if (options.output === 'json') return text;
    return process.stdout.isTTY ? screenful(text, process.stdout) : `\n${text}`;
  };
  while (!signal.aborted) {
    try {
      process.stdout.write(frame(await describe(workspace, names, options)));
    } catch (error) {
      // A restart or a failover is when people watch most, so an outage does not end the command.
      if (!hasKind(error, 'unavailable')) throw error;
      process.stderr.write(`${redact(error.message)}\n`);
    }
    await sleep(Math.max(options.interval * 1000, 100), undefined, { signal }).catch(() => {});
  }
}

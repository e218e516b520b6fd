import type { Command } from 'commander';
import type { Finding } from '../doctor/finding.js';
import { indented, paint, printable } from '../observe/terminal-text.js';
import { redact } from '../redaction.js';
import { addPipelineOptions, configOf, type MirrorOptions } from './mirror.js';
import { examples } from './options.js';

const LABELS = { ok: paint('green', 'ok  '), warning: paint('yellow', 'warn'), failed: paint('red', 'FAIL') };
const MESSAGE_COLUMN = 18;

export function registerDoctor(program: Command): void {
  const command = program
    .command('doctor')
    .description(
      'check the saved pipelines, or what mirror would do with these arguments; exits with 1 on a failure',
    )
    .action(async (tables: string[]) => {
      const options = command.optsWithGlobals<MirrorOptions>();
      const [{ withWorkspace }, { examine }] = await Promise.all([
        import('./workspace.js'),
        import('../doctor/doctor.js'),
      ]);
      const findings: Finding[] = [];
      await withWorkspace(options, async (workspace) => {
        for await (const finding of examine(workspace, {
          name: options.name,
          tables,
          config: configOf(options),
        })) {
          if (options.output !== 'json') print(finding, findings.at(-1));
          findings.push(finding);
        }
      });
      const count = (status: Finding['status']) =>
        findings.filter((finding) => finding.status === status).length;
      const ok = count('failed') === 0;
      const summary = `\n${ok ? 'Ready' : 'Not ready'}. Failures: ${count('failed')}, warnings: ${count('warning')}.`;
      console.log(
        options.output === 'json' ? redact(JSON.stringify({ ok, findings }, undefined, 2)) : summary,
      );
      if (!ok) process.exitCode = 1;
    });
  examples(addPipelineOptions(command), [
    'tideberg doctor',
    "tideberg doctor 'public.*' --warehouse s3://my-lake/shop",
  ]);
}

function print({ pipeline, status, check, message, remedy }: Finding, previous: Finding | undefined): void {
  if (pipeline !== previous?.pipeline)
    console.log(pipeline ? `\n${paint('bold', `Pipeline ${printable(pipeline)}`)}` : '');
  const indent = ' '.repeat(MESSAGE_COLUMN);
  console.log(
    `${LABELS[status]} ${check.padEnd(MESSAGE_COLUMN - 6)} ${indented(redact(message), indent).trimStart()}`,
  );
  if (remedy) console.log(paint('bold', indented(redact(remedy), `${indent}  `)));
}

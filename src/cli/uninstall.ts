import { createInterface } from 'node:readline/promises';
import { type Command, InvalidArgumentError, Option } from 'commander';
import type { CatalogFate, Installation } from '../control/uninstall.js';
import { TidebergError } from '../errors.js';
import { printable } from '../observe/terminal-text.js';
import { type CommonOptions, examples } from './options.js';

type UninstallOptions = CommonOptions & CatalogFate & { yes?: boolean; dryRun?: boolean };

export function registerUninstall(program: Command): void {
  const command = program
    .command('uninstall')
    .description("remove Tideberg's slots, publications and schema from the database; the lake's files stay")
    .option('--dry-run', 'only say what would be removed')
    .option('--yes', 'do not ask')
    .option('--move-catalog-to <schema>', "keep the built-in catalog's tables in this schema", otherSchema)
    .addOption(
      new Option('--drop-catalog', "give up the built-in catalog's pointers").conflicts('moveCatalogTo'),
    )
    .action(() => run(command.optsWithGlobals<UninstallOptions>()));
  examples(command, ['tideberg uninstall --dry-run', 'tideberg uninstall --move-catalog-to iceberg --yes']);
}

async function run(options: UninstallOptions): Promise<void> {
  const { withWorkspace } = await import('./workspace.js');
  const { requireRemovable, readInstallation, uninstall } = await import('../control/uninstall.js');
  await withWorkspace(options, async ({ database }) => {
    const json = options.output === 'json';
    const found = await readInstallation(database);
    const steps = describe(found, options);
    const plan =
      steps.length > 0 ? ['Uninstalling will:', ...steps] : ['Tideberg is not installed in this database.'];
    (json ? console.error : console.log)(plan.map(printable).join('\n'));
    const removed = steps.length > 0 && !options.dryRun;
    if (removed) {
      await requireRemovable(database, found, options);
      if (!options.yes) await confirm();
      await uninstall(database, options);
    }
    if (json) console.log(JSON.stringify({ ...found, removed }));
    else if (removed) console.log("Done. The lake's files are as they were.");
  });
}

function describe(found: Installation, { dropCatalog, moveCatalogTo }: CatalogFate): string[] {
  const fate = moveCatalogTo
    ? `move the built-in catalog to schema ${moveCatalogTo}`
    : dropCatalog
      ? 'drop the built-in catalog'
      : 'need --move-catalog-to or --drop-catalog for the built-in catalog';
  return [
    ...found.slots.map((name) => `drop replication slot ${name}`),
    ...found.publications.map((name) => `drop publication ${name}`),
    ...(found.schema ? ['drop schema tide, after which calls of tide.outbox_publish fail'] : []),
    ...found.pipelines.map((name) => `delete pipeline ${name}`),
    ...found.outboxes.map(
      ({ name, messages, undelivered }) =>
        `delete the messages of outbox ${name}: ${messages}, of which ${undelivered} NOT delivered`,
    ),
    ...(found.dead_letters > 0 ? [`delete dead letters: ${found.dead_letters}`] : []),
    ...(found.catalog_tables.length > 0 ? [`${fate}, which points to:`] : []),
    ...found.catalog_tables.map((table) => `  ${table.name}  ${table.metadata_location}`),
  ].map((step) => `  ${step}`);
}

async function confirm(): Promise<void> {
  if (process.stdin.isTTY) {
    const terminal = createInterface(process.stdin, process.stderr);
    const closed = new Promise<string>((resolve) => terminal.once('close', () => resolve('')));
    const answer = await Promise.race([closed, terminal.question('Go ahead? [y/N] ').catch(() => '')]);
    terminal.close();
    if (/^y(es)?$/i.test(answer.trim())) return;
  }
  throw new TidebergError('blocked', 'Nothing was removed', {
    remedy: 'To go ahead, run it again with --yes.',
  });
}

function otherSchema(name: string): string {
  if (name && name !== 'tide') return name;
  throw new InvalidArgumentError('Give a schema other than tide.');
}

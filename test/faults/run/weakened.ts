import { cpSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { builtFile } from '../../support/cli.js';

/** For each safeguard, the edits that take it out of the built product. */
const REMOVALS = {
  fence: [
    ['src/relay/attempt.js', 'const fence = async (transaction) => {', '$& return lease.fence();'],
    ['src/control/lease.js', 'if (!await this.isCurrent(transaction))', 'if (false)'],
    ['src/control/offsets.js', 'if (signal.aborted)', 'if (false)'],
    ['src/control/offsets.js', 'epoch = $2', 'epoch >= $$2'],
  ],
  'position-check': [['src/lake/commit/pending-commit.js', 'held !== batch.expected', 'false']],
} as const;

export type Safeguard = keyof typeof REMOVALS;

/** The command's main file, in a copy of the built product that lacks the safeguard. */
export function commandWithout(safeguard: Safeguard): string {
  if (!(safeguard in REMOVALS)) throw new Error(`The safeguards are ${Object.keys(REMOVALS).join(' and ')}`);
  const copy = mkdtempSync(builtFile('../weakened-'));
  for (const part of ['dist', 'package.json'])
    cpSync(builtFile(`../${part}`), join(copy, part), { recursive: true });
  for (const [file, text, replacement] of REMOVALS[safeguard]) {
    const path = join(copy, 'dist', file);
    const code = readFileSync(path, 'utf8');
    if (!code.includes(text)) throw new Error(`${file} no longer has "${text}"`);
    writeFileSync(path, code.replace(text, replacement));
  }
  return join(copy, 'dist/src/cli/main.js');
}

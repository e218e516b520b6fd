// Preloaded into a relay with `--import`. Acts on a file that a test writes: `STEP ACTION`, such as
// `after-commit kill`. A `stall` lasts until the file is removed; `fail` throws, for the tables that follow it.
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';

const { SINK_FAULT_FILE: file, TEST_RUN_DIR: run } = process.env;
const built = (path) => import(pathToFileURL(`${run}/dist/${path}`).href);
const { LakeSink } = await built('src/lake/sink.js');
const { TidebergError } = await built('src/errors.js');

// A test cannot wait minutes for a copy to change its snapshot.
const { COPY_TIMING } = await built('src/sources/wal/copy/timing.js');
if (process.env.COPY_RENEWAL_MS) {
  COPY_TIMING.renewAfterMs = Number(process.env.COPY_RENEWAL_MS);
  COPY_TIMING.stageAfterMs = { least: 200, most: 200 };
}

function script() {
  try {
    return readFileSync(file, 'utf8').split(' ');
  } catch {
    return [];
  }
}

async function reach(step) {
  const [scripted, action] = script();
  if (scripted !== step) return;
  console.error(`Reached ${step}`);
  if (action === 'kill') {
    rmSync(file);
    process.kill(process.pid, 'SIGKILL');
  }
  while (action === 'stall' && existsSync(file)) await sleep(50);
}

const { commit, stage } = LakeSink.prototype;
let staged = 0;

LakeSink.prototype.stage = async function (...args) {
  await reach(`stage-${++staged}`);
  return stage.apply(this, args);
};

LakeSink.prototype.commit = async function (batches) {
  await reach('before-commit');
  const [step, , ...failing] = script();
  if (step === 'between-tables' && batches.length > 1) {
    await commit.call(this, batches.slice(0, 1));
    await reach(step);
  }
  const passing = batches.filter(({ table }) => !failing.includes(table.name));
  const outcomes = await commit.call(this, passing);
  await reach('after-commit');
  const error = new TidebergError('table', 'A scripted fault.');
  return batches.map((batch) => outcomes[passing.indexOf(batch)] ?? { committed: false, error });
};

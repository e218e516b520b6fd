import { setFlagsFromString } from 'node:v8';

/** On a machine with much memory, V8 lets its heap grow to four times what is alive before it collects. */
const GROWTH_PERCENT = 40;

/** Keeps the heap close to what the pipelines need, unless whoever started Node has tuned that. */
export function limitHeapGrowth(): void {
  if (process.execArgv.some((flag) => /^--heap.growing.percent/.test(flag))) return;
  setFlagsFromString(`--heap-growing-percent=${GROWTH_PERCENT}`);
}

import { parse, stringify } from 'lossless-json';

function parseNumber(text: string): number | bigint {
  const value = Number(text);
  return Number.isSafeInteger(value) || !/^-?\d+$/.test(text) ? value : BigInt(text);
}

/** Integers that a number cannot hold, such as most snapshot ids, come as bigints. */
export function parseJson(text: string): unknown {
  return parse(text, null, parseNumber);
}

export function stringifyJson(value: unknown): string {
  return stringify(value) ?? 'null';
}

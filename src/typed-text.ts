import { readFile } from 'node:fs/promises';

/** Reads a file as editors and shells save it: perhaps with a BOM, in UTF-16, or with a final line end. */
export async function readTypedFile(path: string): Promise<string> {
  const bytes = await readFile(path);
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)];
  return withoutFraming(new TextDecoder(encoding).decode(bytes));
}

/** Reads a file that holds one value, such as a secret, where a stray byte would look like a wrong password. */
export async function readTypedValue(path: string): Promise<string> {
  const value = (await readTypedFile(path)).trim();
  if (value === '') throw new Error(`${path} is empty`);
  if (value.includes('\uFFFD') || value.includes('\0')) throw new Error(`${path} is not saved as UTF-8`);
  return value;
}

/** Removes a leading byte order mark and trailing line ends. */
export function withoutFraming(text: string): string {
  return text.replace(/^\uFEFF/, '').replace(/[\r\n]+$/, '');
}

/** The candidate that a mistyped word most likely stands for. */
export function nearest(word: string, candidates: string[]): string | undefined {
  const cost = (candidate: string) =>
    editDistance(word.toLowerCase(), candidate) /
    (candidate.includes(word) || word.includes(candidate) ? 4 : 1);
  return candidates.toSorted((a, b) => cost(a) - cost(b))[0];
}

/** Whether one name may be a slip for the other: in capitals or punctuation, or in a letter or two. */
export function isNearMiss(typed: string, name: string): boolean {
  const letters = (text: string) =>
    text
      .normalize('NFKD')
      .toLowerCase()
      .replace(/[^\p{L}\p{N}]/gu, '');
  const [a, b] = [letters(typed), letters(name)];
  const length = Math.max(a.length, b.length);
  const slips = length < 3 ? 0 : length < 8 ? 1 : 2;
  if (length === 0 || Math.abs(a.length - b.length) > slips) return false;
  const swapped = (at: number) => a.slice(0, at) + a[at + 1] + a[at] + a.slice(at + 2);
  return editDistance(a, b) <= slips || (slips > 0 && [...a.slice(1)].some((_, at) => swapped(at) === b));
}

function editDistance(a: string, b: string): number {
  let above = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < Math.min(a.length, 100); i++) {
    const row = [i + 1];
    for (let j = 0; j < b.length; j++) {
      row.push(Math.min(row[j]! + 1, above[j + 1]! + 1, above[j]! + (a[i] === b[j] ? 0 : 1)));
    }
    above = row;
  }
  return above[b.length]!;
}

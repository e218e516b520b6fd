// Aligns text by the cells that it takes on a terminal: two for a CJK character or an emoji, and none for an accent.
// Loading `string-width` takes tens of milliseconds, so only the commands that print a table import this file.
import stringWidth from 'string-width';

const PRINTABLE_ASCII = /^[ -~]*$/;

export function widthOf(text: string): number {
  return PRINTABLE_ASCII.test(text) ? text.length : stringWidth(text);
}

export function alignLeft(text: string, width: number): string {
  return text + paddingFor(text, width);
}

export function alignRight(text: string, width: number): string {
  return paddingFor(text, width) + text;
}

function paddingFor(text: string, width: number): string {
  return ' '.repeat(Math.max(0, width - widthOf(text)));
}

/** A position that is an LSN, as a number. */
export function decimalLsn(position: string): bigint | undefined {
  const [, high, low] = /^([0-9a-f]+)\/([0-9a-f]+)$/i.exec(position) ?? [];
  return high && low ? (BigInt(`0x${high}`) << 32n) + BigInt(`0x${low}`) : undefined;
}

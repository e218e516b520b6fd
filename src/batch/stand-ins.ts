// A database that is not in UTF8 may hold bytes that mean no character. Each is given a private-use character
// of its own, so texts that differ in Postgres differ in the lake, and keys stay apart for every reader.

/** Added to a byte from 0x80 to 0xff. No server encoding has a character in this range. */
export const STAND_IN_BASE = 0x10fe00;

/** The range as the inside of a character class, for DuckDB's regular expressions. */
export const STAND_IN_RANGE = String.raw`\x{10FE80}-\x{10FEFF}`;

/** Any one stand-in, as a group. */
export const STAND_IN = /([\u{10FE80}-\u{10FEFF}])/u;

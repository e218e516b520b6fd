import type { DuckDBConnection } from '@duckdb/node-api';

/** A table's name as a query spells it, part by part. */
export type Reference = string[];

const QUOTED = String.raw`"(?:[^"]|"")*"`;
const WORD = String.raw`[\p{L}_][\p{L}\p{N}_$]*`;
const NOT_CODE = String.raw`\b[eE]'(?:[^'\\]|\\.|'')*'|'(?:[^']|'')*'|\$(?<tag>\w*)\$.*?\$\k<tag>\$|--[^\n]*|/\*.*?\*/`;
const NAME_PART = new RegExp(`${QUOTED}|${WORD}`, 'gu');
const NAMES = new RegExp(
  `${NOT_CODE}|(?<name>(?:${QUOTED}|${WORD})(?:\\s*\\.\\s*(?:${QUOTED}|${WORD}))*)`,
  'gsu',
);

/** Outboxes go to the namespace `default`, which is a reserved word in DuckDB. */
export function quoteDefaultNamespace(sql: string): string {
  return sql.replace(NAMES, (token) => token.replace(/^default(?=\s*\.)/i, '"default"'));
}

/**
 * The tables that a query names. DuckDB's parser tells them for a SELECT. For the rest, such as PIVOT, COPY
 * and EXPLAIN, every dotted name is a candidate, and `certain` is false.
 */
export async function referencesIn(
  duck: DuckDBConnection,
  sql: string,
): Promise<{ references: Reference[]; certain: boolean }> {
  const serialized = await duck.runAndReadAll('SELECT json_serialize_sql($1::VARCHAR)', [sql]);
  const named: Reference[] = [];
  const ownTables = new Set<string>();
  const tree = JSON.parse(serialized.value(0, 0) as string, (key, value: unknown) => {
    const node = value as Record<string, string> | null;
    if (node?.type === 'BASE_TABLE') {
      named.push([node.catalog_name, node.schema_name, node.table_name].flatMap((part) => part || []));
    } else if (key === 'cte_map') {
      for (const cte of (value as { map: { key: string }[] }).map) ownTables.add(cte.key.toLowerCase());
    }
    return value;
  }) as { error: boolean; error_type?: string };

  if (tree.error_type === 'parser') return { references: [], certain: true };
  const references = tree.error
    ? dottedNames(sql)
    : named.filter((parts) => parts.length > 1 || !ownTables.has(parts.join().toLowerCase()));
  const distinct = new Map(references.map((parts) => [JSON.stringify(parts), parts]));
  return { references: [...distinct.values()], certain: !tree.error };
}

function dottedNames(sql: string): Reference[] {
  const unquote = (part: string) => (part.startsWith('"') ? part.slice(1, -1).replaceAll('""', '"') : part);
  return [...sql.matchAll(NAMES)]
    .map((match) => (match.groups?.name?.match(NAME_PART) ?? []).map(unquote))
    .filter((parts) => parts.length === 2 || parts.length === 3);
}

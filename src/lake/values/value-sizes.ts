import type { Field } from '../model/fields.js';
import { isBinary } from './duckdb-values.js';
import { fieldColumn } from '../work/file-work.js';

/** SQL for about the bytes that a row's values take, with those of the further text columns `texts`. */
export function sizeSql(fields: Field[], texts: string[] = []): string {
  const lengths = texts.map((name) => `strlen(${name})`);
  for (const { id, type } of fields) {
    if (isBinary(type)) lengths.push(`octet_length(${fieldColumn(id)})`);
    else if (type === 'string' || typeof type !== 'string')
      lengths.push(`strlen(${fieldColumn(id)}::VARCHAR)`);
  }
  return `list_sum([${[8 * fields.length, ...lengths].join(', ')}])::BIGINT`;
}

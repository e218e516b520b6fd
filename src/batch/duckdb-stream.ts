import { createRequire } from 'node:module';
import type * as Bindings from '@duckdb/node-bindings';
import type { DuckDBConnection, DuckDBDataChunk, DuckDBResult } from '@duckdb/node-api';

export interface StreamedResult {
  result: DuckDBResult;
  chunks: AsyncIterable<DuckDBDataChunk>;
}

/** As `duck.stream`, whose result just ends when the statement fails midway. This one throws. */
export async function streamChunks(duck: DuckDBConnection, sql: string): Promise<StreamedResult> {
  const result = await duck.stream(sql);
  const returnType = result.returnType;
  async function* chunks() {
    yield* result;
    if (result.returnType === returnType) return;
    // The error itself is out of reach, so it is provoked again without keeping any rows.
    await duck.run(`EXPLAIN ANALYZE ${sql}`);
    throw new Error('The query failed before its last row.');
  }
  return { result, chunks: chunks() };
}

let bindings: typeof Bindings | undefined;

/** A column of fixed-width numbers as they lie in memory, valid for as long as the chunk. Says nothing of NULL. */
export function columnWords(chunk: DuckDBDataChunk, column: number, wordsEach: number): Uint32Array {
  // The API reads a value at a time, so its bindings are called directly. They are resolved from the API's own folder,
  // because a chunk is valid only in the copy that made it.
  const api = () => createRequire(import.meta.url).resolve('@duckdb/node-api');
  bindings ??= createRequire(api())('@duckdb/node-bindings') as typeof Bindings;
  const vector = bindings.data_chunk_get_vector(chunk.chunk, column);
  const bytes = bindings.vector_get_data(vector, chunk.rowCount * wordsEach * 4);
  return new Uint32Array(bytes.buffer, bytes.byteOffset, bytes.byteLength / 4);
}

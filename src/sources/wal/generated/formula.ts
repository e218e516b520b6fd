import type { Client } from 'pg';
import { codeOf } from '../../../errors.js';
import { textLiteral } from '../../../postgres/copy-text.js';
import type { Computation } from '../schema/definition.js';
import { EXPRESSION_DIGEST } from '../schema/expression-query.js';

/** A generated column's expression and types as SQL. It is never stored, so that the lake cannot supply any. */
export interface Formula {
  expression: string;
  type: string;
  inputs: { name: string; type: string; collation: string | null }[];
}

const FORMULA = `
  SELECT pg_get_expr(d.adbin, d.adrelid) AS expression, format_type(a.atttypid, a.atttypmod) AS type,
         ARRAY(SELECT json_build_object('name', quote_ident(attname), 'type', format_type(atttypid, atttypmod),
                                        'collation', nullif(attcollation, 0)::regcollation::text)
               FROM pg_attribute WHERE attrelid = d.adrelid AND attnum = ANY ($4::int2[])
               ORDER BY array_position($4::int2[], attnum)) AS inputs
  FROM pg_attrdef d JOIN pg_attribute a ON a.attrelid = d.adrelid AND a.attnum = d.adnum
  WHERE d.adrelid = $1 AND d.adnum = $2 AND a.attgenerated = 's' AND ${EXPRESSION_DIGEST} = $3`;

/** One table's formulas. Each is read anew for every batch, since what it names may have been renamed. */
export class Formulas {
  private readonly last = new Map<number, { of: string; formula: Formula }>();

  /**
   * Printing an expression takes the table's lock for an instant. While that is not free, or once the expression is
   * gone, the last reading serves. The client must be in a transaction.
   */
  async read(
    client: Client,
    oid: number,
    id: number,
    computation: Computation,
  ): Promise<Formula | undefined> {
    const of = JSON.stringify([oid, computation]);
    const last = this.last.get(id);
    const known = last?.of === of ? last.formula : undefined;
    await client.query(`SAVEPOINT formula; ${known ? "SET LOCAL lock_timeout = '1ms'" : ''}`);
    try {
      const { rows } = await client.query<Formula>(FORMULA, [
        oid,
        id,
        computation.expression,
        computation.inputs,
      ]);
      if (!rows[0]?.expression) return known;
      this.last.set(id, { of, formula: rows[0] });
      return rows[0];
    } catch (error) {
      if (known && codeOf(error) === '55P03') return known;
      throw error;
    } finally {
      await client.query('ROLLBACK TO formula');
    }
  }
}

/** A query that gives the result for each row of input texts, in order. */
export function formulaQuery({ expression, type, inputs }: Formula, rows: (string | null)[][]): string {
  const result = `SELECT CAST((${expression}) AS ${type})`;
  if (inputs.length === 0) return `${result} FROM generate_series(1, ${rows.length})`;
  const values = rows.map((row) =>
    row.map((text, index) => `${text === null ? 'NULL' : textLiteral(text)}::${inputs[index]!.type}`),
  );
  const names = inputs.map(({ name }) => name);
  const collated = inputs.map(({ name, collation }) =>
    collation ? `${name} COLLATE ${collation} AS ${name}` : name,
  );
  // Without the OFFSET, a single row would be folded into the expression, even into a CASE branch that is not taken.
  return `${result} FROM (SELECT ${collated.join(', ')}
    FROM (VALUES ${values.map((row) => `(${row.join(', ')})`).join(', ')}) given (${names.join(', ')}) OFFSET 0) inputs`;
}

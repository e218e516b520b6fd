// With `generated_columns`, a stored generated column that the stream lacks is delivered all the same: a copy selects
// it, and generated/ has Postgres compute it for changes. This file decides for which columns that is exact and safe.

import { isDeepStrictEqual } from 'node:util';
import { spellIdentifier } from '../table-names.js';
import type { Computation, Excluded, TableDefinition } from './definition.js';
import type { ColumnDescription, TableDescription } from './describe.js';

/** The attnum of `tableoid`, the one system column that an expression may use. */
export const TABLE_OID = -6;

export interface ComputingFacts {
  enabled: boolean;
  table: TableDescription;
  sent: ColumnDescription[];
  excluded: Map<number, Excluded>;
  /** Whether each change tells which table or partition it is to. */
  tellsTable: boolean;
  relayRole: string;
}

/** The columns to compute by their ids, and a warning for each generated column that is left out. */
export function planComputations(facts: ComputingFacts) {
  const { enabled, table, sent, excluded } = facts;
  const computations = new Map<number, Computation>();
  const warnings: string[] = [];
  for (const column of table.columns.filter((each) => each.generated && !sent.includes(each))) {
    const { id, name, expression } = column;
    const obstacle = findObstacle(column, facts);
    if (obstacle && !excluded.has(id)) {
      warnings.push(`The generated column ${name} is left out, as ${obstacle}`);
    } else if (enabled && expression) {
      // An excluded one is in the definition too, so that it stays excluded under a new name.
      const idOf = (input: string) => table.columns.find((each) => each.name === input)?.id ?? TABLE_OID;
      computations.set(id, {
        expression: expression.digest,
        inputs: [...new Set(expression.inputs)].map(idOf),
      });
    }
  }
  return { computations, warnings };
}

function findObstacle({ name, expression, code }: ColumnDescription, facts: ComputingFacts) {
  const { table, sent, excluded } = facts;
  if (!expression || !code) return 'Postgres does not publish it.';
  if (!facts.enabled)
    return 'Postgres does not publish it. Set "generated_columns": true to have it computed.';
  const inputs = table.columns.filter((column) => expression.inputs.includes(column.name));
  const hidden = inputs.find((input) => excluded.has(input.id) || !sent.includes(input));
  if (hidden) return `it is computed from ${hidden.name}, which is excluded or unpublished.`;
  if (expression.inputs.includes('tableoid') && !facts.tellsTable)
    return 'it is computed from tableoid, and the changes do not tell their partition.';
  const differing = table.members.find(({ kind, outline }) => {
    const own = outline?.columns.find((column) => column.name === name);
    return kind !== 'p' && own && !isDeepStrictEqual(own.expression, expression);
  });
  if (differing) return `${differing.name} has another expression for it.`;

  const role = spellIdentifier(facts.relayRole);
  if (code.untrusted) {
    return (
      `computing it would run the code of the ${code.untrusted} with the relay's rights, which its owner lacks. ` +
      `If you trust that code, make ${role} or a superuser its owner.`
    );
  }
  return code.forbidden && `${role} may not execute the ${code.forbidden}. Grant it EXECUTE.`;
}

/** The definition with just the columns that the stream carries. */
export function withoutComputed(definition: TableDefinition): TableDefinition {
  return { ...definition, columns: definition.columns.filter(({ computed }) => !computed) };
}

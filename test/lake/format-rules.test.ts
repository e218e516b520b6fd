import { expect, test } from 'vitest';
import type { FormatRules } from '../../src/lake/model/format-rules.js';
import { EMPTY_DRAFT, evolveDraft, type EvolutionRules } from '../../src/lake/schema/schema-draft.js';
import { shapeOf } from '../iceberg/spools.js';

/** A format whose readers go by name, and that has no UUIDs. */
const RIGID: FormatRules = {
  name: 'Rigid',
  storedType: (wanted) => (wanted === 'uuid' ? 'string' : wanted),
  canPromote: () => false,
  readsByName: true,
  supportsDefaults: () => false,
};

const rules = (oldRows: EvolutionRules['oldRows']): EvolutionRules => ({
  format: RIGID,
  matching: 'id',
  oldRows,
  adopted: false,
});
const created = evolveDraft(EMPTY_DRAFT, shapeOf('id uuid key', 'n int4'), rules('none'));
const fieldsOf = ({ fields }) => fields.map(({ id, name, type }) => `${id} ${name} ${type}`);

test('a new column gets the type that its format stores', () => {
  expect(fieldsOf(created)).toEqual(['1 id string', '2 n int']);
});

test.each([
  ['m int4', 'Rigid cannot change the name of the column n in place'],
  ['n int8', 'Rigid cannot change the type of the column n in place'],
])('a mirror needs a new copy for a change that its format cannot make: %s', (column, message) => {
  expect(() => evolveDraft(created, shapeOf('id uuid key', column), rules('mirrored'))).toThrow(message);
});

test('an archive keeps the old field beside that of a renamed column', () => {
  const draft = evolveDraft(created, shapeOf('id uuid key', 'm int4'), rules('archived'));
  expect(fieldsOf(draft)).toEqual(['1 id string', '2 n int', '3 m int']);
});

test('an archive renames no old field when its column gets another type', () => {
  const draft = evolveDraft(created, shapeOf('id uuid key', 'n text'), rules('archived'));
  expect(fieldsOf(draft)).toEqual(['1 id string', '2 n int', '3 n_2 string']);
});

test('a mirror needs a new copy when a column takes a name that old files use', () => {
  const without = evolveDraft(created, shapeOf('id uuid key'), rules('mirrored'));
  const again = (formerNames) =>
    evolveDraft(without, shapeOf('id uuid key', 'n int4'), { ...rules('mirrored'), formerNames });
  expect(fieldsOf(again(['id']))).toEqual(['1 id string', '3 n int']);
  expect(() => again(['id', 'N'])).toThrow("earlier column's values");
});

// Rules about the product's source files that span files, and that the linter therefore cannot hold.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { PROJECT_DIR } from '../support/project.js';

type Sources = Map<string, string>;

const product: Sources = new Map(
  ['src', 'sinks']
    .flatMap((root) =>
      readdirSync(join(PROJECT_DIR, root), { recursive: true, encoding: 'utf8' }).map((path) =>
        join(root, path),
      ),
    )
    .filter((path) => path.endsWith('.ts'))
    .map((path) => [path, readFileSync(join(PROJECT_DIR, path), 'utf8')]),
);

/** Imports of types alone, re-exports and lazy imports count too. */
function findCircles(sources: Sources): string[] {
  const importsOf = (path: string) =>
    ts
      .preProcessFile(sources.get(path)!)
      .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
      .map(({ fileName }) => join(dirname(path), fileName).replace(/\.js$/, '.ts'));
  const circles: string[] = [];
  const visited = new Set<string>();
  const visit = (path: string, trail: string[]) => {
    if (trail.includes(path)) circles.push([...trail.slice(trail.indexOf(path)), path].join(' -> '));
    if (visited.has(path)) return;
    visited.add(path);
    for (const imported of importsOf(path)) visit(imported, [...trail, path]);
  };
  for (const path of sources.keys()) visit(path, []);
  return circles;
}

function findRepeatedTypeNames(sources: Sources): string[] {
  const owners = new Map<string, string[]>();
  for (const [path, text] of sources) {
    for (const [, name] of text.matchAll(
      /^(?:export )?(?:abstract )?(?:class|enum|interface|type) (\w+)/gm,
    )) {
      owners.set(name!, [...(owners.get(name!) ?? []), path]);
    }
  }
  return [...owners]
    .filter(([, paths]) => paths.length > 1)
    .map(([name, paths]) => `${name}: ${paths.join(', ')}`);
}

const faulty: Sources = new Map([
  ['a.ts', "import type { B } from './sub/b.js';\nexport interface Twice {}"],
  ['sub/b.ts', "export { c } from './c.js';\ntype Twice = string;"],
  ['sub/c.ts', "export const c = () => import('../a.js');"],
]);

test('no files import one another in a circle', () => {
  expect(findCircles(faulty)).toEqual(['a.ts -> sub/b.ts -> sub/c.ts -> a.ts']);
  expect(findCircles(product)).toEqual([]);
});

test('no type name is declared twice', () => {
  expect(findRepeatedTypeNames(faulty)).toEqual(['Twice: a.ts, sub/b.ts']);
  expect(findRepeatedTypeNames(product)).toEqual([]);
});

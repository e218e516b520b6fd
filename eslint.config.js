import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

const SINKS = { regex: '(^|/)sinks/', message: 'Only src/cli/ wires in sinks.' };
const CLI = { regex: '(^|/)cli/', message: 'Only src/index.ts builds on the command line.' };
const RELAY = { regex: '(^|/)relay/', message: 'Sources and sinks know nothing of the relay.' };
const SOURCES = { regex: '(^|/)sources/', message: 'Sinks know no source.' };
const WRITE = { regex: '(^|/)write/', message: 'What others share with write/ belongs in files/ or table/.' };
const READERS = { regex: '(^|/)(read|maintain)/', message: 'read/ and maintain/ build on this folder.' };
const IO = {
  regex:
    '^(node:(fs|net|https?|child_process)|pg$|@duckdb/|@aws-sdk/)|(^|/)(storage|postgres|catalogs|table|files|write|read|maintain)/',
  message: 'format/ does no I/O.',
};

/** The WAL source's folders, in the order that data flows. Each imports only from those before it. */
const WAL_FOLDERS = ['transport', 'decode', 'schema', 'copy', 'tables'];
const WAL_LOOP = ['source', 'pipeline-loop', 'flush', 'flush-schedule', 'poll-schedule', 'inspect'];
const laterInWal = (index) => ({
  regex: `^\\.\\./(${[...WAL_FOLDERS.slice(index + 1), ...WAL_LOOP].join('|')})(/|\\.js$)`,
  message: `Imports follow the order ${WAL_FOLDERS.join(', ')}, with the pipeline's loop on top.`,
});

/** Forbids imports, the lazy ones too. A later layer replaces an earlier one for the files it names. */
function layer(files, ...patterns) {
  const lazy = patterns.map(({ regex, message }) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll('/', '\\x2f')}/]`,
    message,
  }));
  return {
    files,
    rules: { 'no-restricted-imports': ['error', { patterns }], 'no-restricted-syntax': ['error', ...lazy] },
  };
}

export default defineConfig(
  { ignores: ['dist', '.cache', '.demo'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: ['{src,sinks,demo,bench}/**/*.ts', 'test/support/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: {
      parserOptions: { project: 'tsconfig.check.json', tsconfigRootDir: import.meta.dirname },
    },
    // An async method without an await is the plain way to meet an interface and have throws reject.
    rules: { '@typescript-eslint/require-await': 'off' },
  },
  {
    languageOptions: { globals: { process: 'readonly', console: 'readonly', URL: 'readonly' } },
    rules: {
      eqeqeq: ['error', 'smart'],
      'max-lines': ['error', 400],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  {
    files: ['test/**/*.test.ts'],
    rules: {
      'no-restricted-properties': [
        'error',
        ...['only', 'skip', 'skipIf', 'runIf', 'todo'].map((property) => ({
          property,
          message: 'Every test always runs.',
        })),
      ],
    },
  },
  { ...layer(['src/**'], SINKS, CLI), ignores: ['src/cli/**', 'src/index.ts'] },
  layer(['src/index.ts'], SINKS),
  layer(['src/sources/**'], SINKS, CLI, RELAY),
  ...WAL_FOLDERS.map((folder, index) =>
    layer([`src/sources/wal/${folder}/**`], SINKS, CLI, RELAY, laterInWal(index)),
  ),
  layer(['sinks/**'], CLI, RELAY, SOURCES),
  layer(['sinks/iceberg/{read,maintain}/**'], CLI, RELAY, SOURCES, WRITE),
  layer(
    ['sinks/iceberg/{values,catalogs,table,files,debezium,outbox}/**'],
    CLI,
    RELAY,
    SOURCES,
    WRITE,
    READERS,
  ),
  layer(['sinks/iceberg/format/**'], CLI, RELAY, SOURCES, IO),
);

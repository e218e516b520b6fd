import { z } from 'zod';
import { TidebergError } from '../errors.js';
import { nearest } from '../typed-text.js';

type JsonSchema = z.core.JSONSchema.JSONSchema;

export function inputSchemaOf(schema: z.ZodType): JsonSchema {
  return z.toJSONSchema(schema, { io: 'input', unrepresentable: 'any', target: 'draft-7' });
}

/**
 * Rewrites a config as people type it (`"REST"`, `"1000"`, `"id"` for `["id"]`, null for a default) into what
 * the schema wants, and refuses unknown keys. What cannot be mended is left for the schema to report.
 */
export function tidyConfig(value: unknown, schema: JsonSchema, path: string[] = []): unknown {
  const forms = formsOf(schema);
  const form = (type: string) => forms.find((each) => [each.type].flat().includes(type as 'string'));
  if (Array.isArray(value)) {
    const items = form('array')?.items as JsonSchema | undefined;
    return items ? value.map((item) => tidyConfig(item, items, path)) : value;
  }
  if (value && typeof value === 'object') {
    const object = form('object');
    return object ? tidyObject(value, object, path) : value;
  }

  const choices = forms.flatMap((each) => each.enum ?? (each.const === undefined ? [] : [each.const]));
  const word = String(value).trim().toLowerCase();
  const choice = choices.find((each) => String(each).toLowerCase() === word);
  if (choice !== undefined) return choice;
  const takesAnyText = forms.some((each) => each.type === 'string' && !each.enum && each.const === undefined);
  if (typeof value === 'string' && !takesAnyText) {
    if ((form('integer') ?? form('number')) && /^-?\d[\d_]*(\.\d+)?$/.test(word)) {
      return Number(word.replaceAll('_', ''));
    }
    if (form('boolean') && /^(true|false|on|off|yes|no)$/.test(word)) return /^(true|on|yes)$/.test(word);
    if (form('array')) return [value];
  }
  return takesAnyText && !form(typeof value) && !form('integer') ? String(value) : value;
}

/** Its error messages never quote a value, because that may be a secret. */
export function parseConfig<T>(schema: z.ZodType<T>, value: unknown): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const problems = result.error.issues.map((issue) =>
    issue.path.length > 0 ? `"${issue.path.join('.')}": ${describe(issue)}` : describe(issue),
  );
  throw new TidebergError('config', `Invalid config: ${problems.join('; ')}`, {
    remedy: 'Correct the config and save the pipeline again. See docs/configuration.md.',
  });
}

function describe(issue: z.core.$ZodIssue): string {
  if (issue.code !== 'invalid_union') return issue.message.replace(/^Invalid (input|option): /, '');
  const alternatives = issue.errors.flat().map((inner) => [...inner.path, describe(inner)].join(' '));
  return alternatives.join(', or ') || issue.message;
}

function formsOf(schema: JsonSchema): JsonSchema[] {
  return (schema.anyOf ?? schema.oneOf)?.flatMap(formsOf) ?? [schema];
}

function tidyObject(object: object, schema: JsonSchema, path: string[]): object {
  const known = schema.properties ?? {};
  const entries = Object.entries(object).flatMap(([key, value]: [string, unknown]) => {
    const member = Object.hasOwn(known, key) ? known[key] : schema.additionalProperties;
    if (!member) {
      const meant = nearest(key, Object.keys(known));
      throw new TidebergError(
        'config',
        `Unknown config key "${[...path, key].join('.')}". Did you mean "${meant}"?`,
        {
          remedy: `Rename it to "${meant}" or remove it, and save the pipeline again.`,
        },
      );
    }
    return value === null ? [] : [[key, member === true ? value : tidyConfig(value, member, [...path, key])]];
  });
  return Object.fromEntries(entries) as object;
}

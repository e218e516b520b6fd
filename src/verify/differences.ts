import type { DuckDBConnection } from '@duckdb/node-api';
import { literal } from '../batch/duckdb-sql.js';
import type { Engine, RunOptions } from '../batch/engine.js';
import { readSpool } from '../batch/spool-reader.js';
import type { ComparedTable } from './lake-reader.js';
import type { Difference, DifferenceKind } from './report.js';
import { keyValues, type Pairing, type RowForms } from './row-forms.js';
import { oneOf, ROW_PLACE, type ScanContext, scanSource } from './source-scan.js';
import type { Subject } from './subject.js';

export interface DifferingRow {
  identity: string;
  kind: DifferenceKind;
  /** The row's `ctid`, if Postgres has it. */
  place: string | null;
}

interface SampleReading extends ScanContext {
  engine: Engine;
  demand: RunOptions;
  subject: Subject;
  lake: ComparedTable;
  pairing: Pairing;
}

interface Values {
  identity: string;
  shown: (string | null)[];
  digests: (string | null)[];
  unknown: (boolean | null)[];
}

export const SHOWN_CHARACTERS = 80;

/** The comparison keeps only digests, so the few rows that are named are read again. */
export async function describeDifferences(
  reading: SampleReading,
  samples: DifferingRow[],
): Promise<Difference[]> {
  if (samples.length === 0) return [];
  const { engine, pairing, subject } = reading;
  const read = async (forms: RowForms, rows: (duck: DuckDBConnection) => Promise<string>) => {
    const result = await engine.run(
      async (duck) => duck.runAndReadAll(valuesQuery(forms, await rows(duck), samples)),
      { ...reading.demand, signal: reading.signal },
    );
    return result.getRowObjectsJS() as unknown as Values[];
  };

  const inLake = await read(pairing.lake, (duck) => reading.lake.scan(duck));
  const inSource: Values[] = [];
  const where = oneOf(
    ROW_PLACE,
    samples.flatMap(({ place }) => place ?? []),
  );
  await scanSource(reading, subject, { columns: pairing.scanned, where }, async (piece) => {
    inSource.push(...(await read(pairing.source, async () => pairing.sourceRows(await readSpool(piece)))));
  });

  return samples.map(({ identity, kind }) => {
    const [source, lake] = [inSource, inLake].map((side) => side.find((row) => row.identity === identity));
    const [named, values] =
      pairing.key.length > 0
        ? [pairing.key, keyValues(identity)]
        : [pairing.columns, (source ?? lake)?.shown];
    const key = values
      ? Object.fromEntries(named.map(({ name }, index) => [name, values[index] ?? null]))
      : {};
    if (kind !== 'changed' || !source || !lake) return { kind, key };
    const columns = pairing.columns
      .map(({ name }, index) => ({
        name,
        postgres: source.shown[index] ?? null,
        lake: lake.shown[index] ?? null,
      }))
      .filter((_, index) => !lake.unknown[index] && source.digests[index] !== lake.digests[index]);
    return { kind, key, columns };
  });
}

function valuesQuery({ identity, values, unknown }: RowForms, rows: string, samples: DifferingRow[]): string {
  const shown = `if(length(v) > ${SHOWN_CHARACTERS}, left(v, ${SHOWN_CHARACTERS}) || '…', v)`;
  return `SELECT DISTINCT identity, list_transform(texts, lambda v: ${shown}) AS shown,
      list_transform(texts, lambda v: md5(v)) AS digests, unknown
    FROM (SELECT ${identity} AS identity, [${values.join(', ')}]::VARCHAR[] AS texts,
            [${unknown.join(', ')}]::BOOLEAN[] AS unknown FROM ${rows})
    WHERE identity IN (${samples.map((sample) => literal(sample.identity)).join(', ')})`;
}

import { hasKind, TidebergError } from '../../../errors.js';
import type { SourceServer } from '../server.js';
import { insertsPublication, publicationsOf, type WalSettings } from '../settings.js';
import { parseTablePattern, quoteTable, spellTable } from '../table-names.js';
import type { Excluded, TableDefinition, ColumnDefinition } from './definition.js';
import type { ColumnDescription, DescribeRequest, CatalogDescription, TableDescription } from './describe.js';
import type { PreviousDefinitions } from './exclusion-history.js';
import { Exclusions } from './exclusions.js';
import { PgTypes } from './pg-types.js';
import {
  requireCoverage,
  requireOwnership,
  requirePublishableIdentity,
  requireReadable,
  requireReplicable,
} from './requirements.js';
import type { RowFilters } from './row-filters.js';
import { appendKey, chooseKey } from './row-key.js';
import type { KnownTable, SelectedTable } from './selection.js';
import { UnmatchedSettings } from './unmatched-settings.js';

/** How a table is to be replicated as it stands now. */
export interface ReplicationPlan {
  definition: TableDefinition;
  /** The table as it is written after FROM. */
  from: string;
  rowFilter?: string;
  publication: string;
  /** Whether it is in the publication and its row filter is known, so that it can be copied. */
  published: boolean;
  warnings: string[];
}

/**
 * Stands in for a row filter that could not be read. It names a column that no table has, so a query that uses
 * it fails rather than returning unfiltered rows.
 */
export const UNREAD_ROW_FILTER = '"tideberg: the row filter has not been read"';

export function describeRequest(
  settings: WalSettings,
  server: SourceServer,
  known: KnownTable[],
): DescribeRequest {
  return {
    serverVersion: server.version,
    encoding: server.encoding,
    patterns: settings.tables.map(parseTablePattern),
    oids: known.map((table) => table.oid),
    publications: publicationsOf(settings),
    author: settings.author,
    pausesOf: settings.publication,
  };
}

/** Decides from one catalog poll how each table is replicated: its columns, its key and its publication. */
export class Planner {
  private readonly types: PgTypes;
  private readonly unmatched: UnmatchedSettings;
  private readonly exclusions: Exclusions;
  private readonly selectedOids: Set<number | undefined>;

  constructor(
    private readonly settings: WalSettings,
    private readonly server: SourceServer,
    private readonly description: CatalogDescription,
    private readonly selection: SelectedTable[],
    private readonly rowFilters: RowFilters,
    previous: PreviousDefinitions = () => undefined,
  ) {
    this.types = new PgTypes(description.types, server.moneyScale);
    this.unmatched = new UnmatchedSettings(settings, selection, this.types);
    this.exclusions = new Exclusions(settings, selection, previous);
    this.selectedOids = new Set(selection.map(({ description }) => description?.oid));
  }

  /** Returns the reason if the table cannot be replicated. */
  plan(table: SelectedTable['table'], described: TableDescription): ReplicationPlan | TidebergError {
    try {
      return this.planOrThrow(table, described);
    } catch (error) {
      if (hasKind(error, 'table')) return error;
      throw error;
    }
  }

  private planOrThrow(table: SelectedTable['table'], described: TableDescription): ReplicationPlan {
    const { mode, key: wantedKey } = table.settings;
    requireReplicable(described);
    this.requireNoSelectedParent(described);
    const { publication, storedGenerated } = this.publicationFor(table, described);
    const membership = described.memberships.find((entry) => entry.publication === publication);
    if (!membership) requireOwnership(described, this.server.role);

    const isSent = (column: ColumnDescription) =>
      membership?.columns
        ? membership.columns.includes(column.id) && (!column.generated || this.server.version >= 180000)
        : !column.generated || (column.generated === 's' && storedGenerated);
    const excluded = this.exclusions.excludedIn(table);
    const sent = described.columns.filter(isSent);
    const mirrored = sent.filter(({ id }) => !excluded.has(id));
    this.exclusions.requireExportable(table, mirrored);
    if (mirrored.length === 0) {
      throw new TidebergError('table', `${table.id} has no column left to replicate.`, {
        remedy: 'Add a column, shorten "exclude_columns", or take the table out of the pipeline.',
      });
    }
    requireReadable(described, mirrored, { relay: this.server.role, author: this.settings.author });
    const ids = new Set(mirrored.map(({ id }) => id));
    const key = mode === 'append' ? appendKey(described, ids) : chooseKey(described, ids, wantedKey);

    const warnings = [
      ...described.columns
        .filter((column) => column.generated && !isSent(column) && !excluded.has(column.id))
        .map((column) => `The generated column ${column.name} is left out, as Postgres does not publish it.`),
      ...this.exclusions.warningsFor(table, mirrored),
      ...this.unmatched.warningsFor(table, described),
      ...this.warnOfChildren(described),
    ];
    if (key?.warning) warnings.push(key.warning);
    if (key?.columns.length === 0 && described.kind === 'p') {
      warnings.push(
        'Give each new partition REPLICA IDENTITY FULL as you create it, or Postgres refuses its updates.',
      );
    }
    const currentName = spellTable(described.schema, described.name);
    if (currentName !== table.id)
      warnings.push(`The source table is now called ${currentName}, and is followed.`);

    const rowFilter = membership?.filtered
      ? (this.rowFilters.textFor(described) ?? UNREAD_ROW_FILTER)
      : undefined;
    return {
      definition: {
        oid: described.oid,
        columns: sent.map((column) => this.defineColumn(column, excluded.get(column.id))),
        highestAttnum: described.highestAttnum,
        key: key?.columns ?? [],
        ...(key?.constraint !== undefined && { keyConstraint: key.constraint }),
        partitioned: described.kind === 'p',
        members: described.members.map(({ oid, filenode, joined, bornPartition }) => ({
          oid,
          filenode,
          joined,
          bornPartition,
        })),
        membership: String(membership?.oid ?? ''),
        ...this.exclusions.definitionPart(table),
      },
      // Children by INHERITS are separate tables, just as they are in the stream.
      from: described.kind === 'p' ? quoteTable(described) : `ONLY ${quoteTable(described)}`,
      rowFilter,
      publication,
      published: membership !== undefined && rowFilter !== UNREAD_ROW_FILTER,
      warnings,
    };
  }

  private publicationFor(table: SelectedTable['table'], described: TableDescription) {
    const { userPublication } = this.settings;
    const { mode } = table.settings;
    if (!userPublication) {
      if (mode !== 'append') requirePublishableIdentity(described);
      const publication = mode === 'append' ? insertsPublication(this.settings) : this.settings.publication;
      return { publication, storedGenerated: this.server.version >= 180000 };
    }
    const theirs = this.description.publications[0];
    if (!theirs) throw missingPublication(userPublication);
    requireCoverage(described, theirs, mode);
    return { publication: userPublication, storedGenerated: theirs.storedGenerated };
  }

  private requireNoSelectedParent(partition: TableDescription): void {
    if (partition.root === null) return;
    const parent = this.selection.find(({ description }) =>
      description?.members.slice(1).some((member) => member.oid === partition.oid),
    );
    if (!parent) return;
    const name = spellTable(partition.schema, partition.name);
    throw new TidebergError(
      'table',
      `${name} is a partition of ${parent.table.id}, which holds its rows already.`,
      {
        remedy: 'Take the partition out of this pipeline, or give it a pipeline of its own.',
      },
    );
  }

  private warnOfChildren(parent: TableDescription): string[] {
    const missing = parent.children.filter(({ oid }) => !this.selectedOids.has(oid));
    if (missing.length === 0) return [];
    const names = missing.slice(0, 3).map(({ schema, name }) => spellTable(schema, name));
    const more = missing.length > names.length ? ` and ${missing.length - names.length} more` : '';
    return [
      `The lake lacks the rows of ${names.join(', ')}${more}, which a SELECT from ${spellTable(parent.schema, parent.name)} ` +
        'shows through INHERITS. Add those tables to the pipeline, where each is a table of its own.',
    ];
  }

  private defineColumn(column: ColumnDescription, excluded: Excluded | undefined): ColumnDefinition {
    const { id, name, typeOid, typmod, notNull, version, initialDefaults } = column;
    const initialDefault =
      initialDefaults.length === 1 && !column.holdsRowType && !excluded ? initialDefaults[0] : null;
    return {
      id,
      name,
      type: this.types.resolve(typeOid, typmod),
      notNull,
      typeOid,
      typmod,
      version,
      textForm: this.types.textForm(typeOid),
      backfilled: initialDefaults.some((text) => text !== null),
      ...(typeof initialDefault === 'string' && { initialDefault }),
      ...excluded,
    };
  }
}

export function missingPublication(name: string): TidebergError {
  return new TidebergError('not-found', `The publication ${name} does not exist.`, {
    remedy: 'Create it, or remove the "publication" setting so that the relay makes its own.',
  });
}

export function missingTable(id: string): TidebergError {
  return new TidebergError('table', `The table ${id} does not exist.`, {
    remedy: 'Create it, or correct its name in the pipeline. Capitals need double quotes, as in SQL.',
  });
}

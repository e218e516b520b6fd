import { isDeepStrictEqual } from 'node:util';
import { TidebergError } from '../../../errors.js';
import type { Database, Queryable } from '../../../postgres/database.js';
import type { Lsn } from '../lsn.js';
import { applyEdits, markOf, publicationEdits } from './publication.js';
import type { Server } from '../server.js';
import type { WalSettings } from '../settings.js';
import { describe, type Observation, type TableDescription } from './describe.js';
import type { Layout } from './definition.js';
import { describeRequest, insertsPublication, type Plan, Planner } from './plan.js';
import { RowFilters } from './row-filters.js';
import { type KnownTable, type SelectedTable, selectTables } from './selection.js';

export interface SurveyedTable extends SelectedTable {
  /** Absent if the table is missing. */
  plan?: Plan | TidebergError;
  /** The publication in which a log stays while it cannot be replicated, so that its changes are not lost. */
  keptIn?: string;
}

/** A lock that we could not get is waited for this seldom, since other work queues behind the wait. */
const PATIENCE_INTERVAL_MS = 15_000;

/** Looks at the source's catalogs, and keeps our publications to the tables that are safe to publish. */
export class Survey {
  private observation: Observation | undefined;
  private selection: SelectedTable[] = [];
  private readonly rowFilters = new RowFilters();
  private patientAt = 0;

  constructor(
    private readonly database: Database,
    readonly settings: WalSettings,
    readonly server: Server,
  ) {}

  get lsn(): Lsn {
    return this.observation!.lsn;
  }

  /** The same object for as long as the catalogs say the same. */
  get description(): object {
    return this.observation!.description;
  }

  get publications(): string {
    return markOf(this.observation!.description.publications);
  }

  async look(known: KnownTable[]): Promise<SelectedTable[]> {
    const { settings, server, observation: previous } = this;
    const observation = await describe(this.database, describeRequest(settings, server, known), previous);
    // A filter that was locked away until now changes its table's plan, just as a new description does.
    if (await this.rowFilters.read(this.database, observation.description))
      observation.description = { ...observation.description };
    this.observation = observation;
    if (this.observation.description !== previous?.description) {
      this.selection = selectTables(settings, server.searchPath, this.observation.description.tables, known);
    }
    return this.selection;
  }

  /** Plans the tables of the last look. */
  plan(previousLayout: (id: string) => Layout | undefined): SurveyedTable[] {
    const planner = new Planner(
      this.settings,
      this.server,
      this.observation!.description,
      this.selection,
      this.rowFilters,
      previousLayout,
    );
    return this.selection.map(({ table, description }) => ({
      table,
      description,
      plan: description && planner.plan(table, description),
      keptIn: description && table.settings.mode !== 'mirror' ? this.harmlessIn(description) : undefined,
    }));
  }

  /** Returns undefined if the publications were right already, and else the tables that cannot be put in. */
  async publish(tables: SurveyedTable[]): Promise<Map<number, TidebergError> | undefined> {
    if (this.settings.userPublication) return undefined;
    const wanted = tables.flatMap(({ plan, description, keptIn }) => {
      const publication = plan instanceof TidebergError ? keptIn : plan?.publication;
      return publication ? [{ publication, table: description! }] : [];
    });
    const edits = publicationEdits(this.observation!.description.publications, wanted);
    if (edits.length === 0) return undefined;
    const patient = performance.now() >= this.patientAt;
    if (patient) this.patientAt = performance.now() + PATIENCE_INTERVAL_MS;
    return applyEdits(this.database, edits, patient);
  }

  /** The oids of the tables that another transaction sees just as the last look did. */
  async sameIn(transaction: Queryable, known: KnownTable[]): Promise<Set<number>> {
    const ours = this.observation!;
    const theirs = await describe(transaction, describeRequest(this.settings, this.server, known), ours);
    const seen = new Map(theirs.description.tables.map((table) => [table.oid, table]));
    const same = this.observation!.description.tables.filter((table) =>
      isDeepStrictEqual(table, seen.get(table.oid)),
    );
    return new Set(same.map((table) => table.oid));
  }

  /** A publication that holds the table and does not make Postgres refuse its updates, or that is not ours to edit. */
  private harmlessIn(table: TableDescription): string | undefined {
    const { settings } = this;
    const hasVirtual = table.columns.some((column) => column.generated === 'v');
    const identified = table.members.every(
      (member) => member.kind === 'p' || (member.fullIdentity ? !hasVirtual : member.identityColumns),
    );
    return table.memberships.find(
      ({ publication }) =>
        identified || settings.userPublication || publication === insertsPublication(settings),
    )?.publication;
  }
}

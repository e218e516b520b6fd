import type { Queryable } from '../../../postgres/database.js';
import type { LegacyEncoding } from '../../../postgres/encoding.js';
import { type Lsn, parseLsn } from '../lsn.js';
import type { TablePattern } from '../table-names.js';
import { describeQuery, stampQuery } from './describe-query.js';
import type { Pause } from './pauses.js';

/** What the system catalogs say of the chosen tables at one moment. */
export interface CatalogDescription {
  tables: TableDescription[];
  types: TypeDescription[];
  publications: PublicationDescription[];
  pauses: Pause[];
  /** Null unless TimescaleDB is installed. */
  timescale: { hypertables: RelationName[]; compressedChunks: RelationName[] } | null;
}

export interface RelationName {
  schema: string;
  name: string;
}

export interface TableDescription {
  oid: number;
  schema: string;
  name: string;
  kind: string;
  owner: string;
  /** Whether `schema.*` takes it: partitions, extensions' tables and our own are left out. */
  ordinary: boolean;
  /** The partitioned table at the top of its tree, if it is a partition. */
  root: number | null;
  highestAttnum: number;
  relayMayUseSchema: boolean;
  relaySeesAllRows: boolean;
  authorSeesAllRows: boolean;
  columns: ColumnDescription[];
  /** The table itself, then its partitions at any depth. */
  members: MemberDescription[];
  /** The tables that inherit from it through INHERITS, at any depth. */
  children: MemberDescription[];
  /** Unique indexes that hold at every moment, over plain NOT NULL columns. The primary key is first. */
  uniqueKeys: { index: string; oid: number; primary: boolean; columns: number[] }[];
}

export interface ColumnDescription {
  id: number;
  name: string;
  typeOid: number;
  typmod: number;
  notNull: boolean;
  generated: '' | 's' | 'v';
  /** Null unless it is generated and stored. `inputs` are column names, in the order of their use. */
  expression: { digest: string; inputs: string[] } | null;
  /**
   * What that expression runs: a function or domain whose owner lacks the relay's rights, and a function that the relay
   * may not execute.
   */
  code: { untrusted: string | null; forbidden: string | null } | null;
  /** The xmin of its catalog row, which changes whenever the column is altered in any way. */
  version: string;
  /** What the table, or each partition, shows for rows older than the column. */
  initialDefaults: (string | null)[];
  /** The same for the tables that inherit from it. */
  childDefaults: (string | null)[];
  /**
   * Whether its type is or contains a composite. Printing such a value locks the table behind the type, so
   * `initialDefaults` then has an empty string in place of each default.
   */
  holdsRowType: boolean;
  relayMayRead: boolean;
  authorMayRead: boolean;
}

export interface MemberDescription {
  oid: number;
  schema: string;
  name: string;
  kind: string;
  logged: boolean;
  filenode: number;
  /** Changes whenever the partition is attached anew. */
  joined: string;
  /** Whether it was created as a partition, and so never held rows outside the table. */
  bornPartition: boolean;
  fullIdentity: boolean;
  /** The columns of the index that serves as replica identity. */
  identityColumns: string[] | null;
  deferrableKey: boolean;
  relayOwns: boolean;
  /** Whether the relay can read all its rows by its own name, and not only through its parent. */
  relayMayRead: boolean;
  /** Its own columns, unless they are just those of the table that it is a member of. */
  outline: {
    highestAttnum: number;
    columns: Pick<ColumnDescription, 'id' | 'name' | 'typeOid' | 'generated' | 'expression'>[];
  } | null;
  memberships: Membership[];
}

export interface Membership {
  publication: string;
  /** Changes whenever the table is published anew. */
  oid: number;
  columns: number[] | null;
  filtered: boolean;
}

export interface TypeDescription {
  oid: number;
  name: string;
  builtin: boolean;
  /** The base type of a domain, or 0. */
  base: number;
  baseTypmod: number;
  /** The element type of an array, or 0. */
  element: number;
  delimiter: string;
  /** Every type whose text occurs in this one's. */
  parts: number[];
  /** Digests of what the text of a stored value depends on: enum labels, or a composite's fields. */
  textForm: string[];
}

export interface PublicationDescription {
  oid: number;
  name: string;
  operations: { insert: boolean; update: boolean; delete: boolean; truncate: boolean };
  viaRoot: boolean;
  storedGenerated: boolean;
  tables: { oid: number; schema: string; name: string }[];
}

export interface DescribeRequest {
  serverVersion: number;
  /** Needed because a column's default may hold a byte that Postgres cannot convert to UTF-8. */
  encoding: LegacyEncoding | undefined;
  /** Leaves `CatalogPoll.lsn` at zero, because Aurora refuses to tell it unless logical replication is on. */
  withoutLsn?: boolean;
  patterns: TablePattern[];
  /** Tables to describe whatever they are called now. */
  oids: number[];
  publications: string[];
  author: string;
  /** Our publication, by which the pipeline's pauses are found. Without it, none are read. */
  pausesOf: string | undefined;
}

export interface CatalogPoll {
  description: CatalogDescription;
  digest: string;
  /** Every change that the description shows was committed before this position. */
  lsn: Lsn;
  /** Stands for the request, and for the catalog rows that it was answered from. See catalog-stamp.ts. */
  stamp: { request: string; rows: string; firstSeenAt: number; isSettled: boolean };
}

/**
 * Postgres answers questions about privileges from caches, which hear of a commit a moment after snapshots see it. So a
 * stamp vouches for a description only if that was read this long after the stamp first showed.
 */
const SETTLING_MS = 1000;

/**
 * Polls the system catalogs. The description is made only if their stamp has changed, and sent only if it differs from
 * the previous one.
 */
export async function describe(
  database: Queryable,
  request: DescribeRequest,
  previous?: CatalogPoll,
  timescale = !!previous?.description.timescale,
): Promise<CatalogPoll> {
  const { serverVersion, encoding, patterns, oids, publications, author, pausesOf } = request;
  const wanted = { bytes: encoding !== undefined, lsn: !request.withoutLsn, pauses: !!pausesOf, timescale };
  const pausesValues = pausesOf ? [pausesOf] : [];
  const asked = JSON.stringify([patterns, oids, publications, author, pausesOf]);
  const before = previous?.stamp.request === asked ? previous.stamp : undefined;
  if (previous && before?.isSettled) {
    const { rows } = await database.query<{ stamp: string; lsn: string }>(
      stampQuery(serverVersion, wanted),
      pausesValues,
    );
    if (rows[0]!.stamp === before.rows) return { ...previous, lsn: parseLsn(rows[0]!.lsn) };
  }

  const named = patterns.filter((pattern) => pattern.name !== undefined);
  const wildcards = patterns.filter((pattern) => pattern.name === undefined);
  const startedAt = performance.now();
  const { rows } = await database.query<{
    digest: string;
    description: string | Buffer | null;
    stamp: string;
    lsn: string;
  }>(describeQuery(serverVersion, wanted), [
    named.map((pattern) => pattern.name),
    oids,
    wildcards.flatMap((pattern) => pattern.schema ?? []),
    wildcards.some((pattern) => pattern.schema === undefined),
    publications,
    author,
    previous?.digest ?? '',
    named.some((pattern) => pattern.schema === undefined) ? null : named.map((pattern) => pattern.schema),
    ...pausesValues,
  ]);
  const { digest, description, stamp, lsn } = rows[0]!;
  const json = Buffer.isBuffer(description) ? encoding!.toUtf8(description).toString() : description;
  const described = json === null ? previous!.description : (JSON.parse(json) as CatalogDescription);
  if (described.timescale && !timescale) return describe(database, request, undefined, true);
  const firstSeenAt = before?.rows === stamp ? before.firstSeenAt : performance.now();
  return {
    description: described,
    digest,
    lsn: parseLsn(lsn),
    stamp: { request: asked, rows: stamp, firstSeenAt, isSettled: startedAt - firstSeenAt >= SETTLING_MS },
  };
}

/** The publications that list the table itself. */
export const membershipsOf = (table: TableDescription): Membership[] => table.members[0]!.memberships;

import { isDeepStrictEqual } from 'node:util';
import type { TableDefinition } from './definition.js';

/** Whether the two were read from the same rows of the system catalogs, so that no DDL lies between them. */
export function sameCatalogRows(a: TableDefinition, b: TableDefinition): boolean {
  const rowsOf = ({ oid, columns, highestAttnum, keyConstraint, members, membership }: TableDefinition) => [
    [oid, highestAttnum, keyConstraint, membership],
    members.map(({ oid, filenode, joined }) => [oid, filenode, joined]),
    columns.map(({ id, version, textForm }) => [id, version, textForm]),
  ];
  return isDeepStrictEqual(rowsOf(a), rowsOf(b));
}

/**
 * `pg_upgrade` keeps a table's oid, columns and files, but writes its catalog rows anew. This gives a stored
 * definition the new rows' versions and oids, so that only real differences are then found as DDL.
 */
export function afterUpgrade(stored: TableDefinition, now: TableDefinition): TableDefinition {
  const members = new Map(now.members.map((member) => [member.oid, member]));
  const rewritten = stored.members.some(({ oid, filenode }) => members.get(oid)?.filenode !== filenode);
  const versions = new Map(rewritten ? [] : now.columns.map(({ id, version }) => [id, version]));
  return {
    ...stored,
    columns: stored.columns.map((column) => ({
      ...column,
      version: versions.get(column.id) ?? column.version,
    })),
    members: stored.members.map((member) => {
      const { joined = '', membership } = members.get(member.oid) ?? {};
      return { ...member, joined, ...(member.membership && membership && { membership }) };
    }),
    membership: now.membership || stored.membership,
    ...(now.keyConstraint !== undefined && { keyConstraint: now.keyConstraint }),
  };
}

// A partitioned table can be published as a whole or leaf by leaf. Leaf by leaf, the stream tells which partition a
// change is to and when one is truncated, and a new partition is not published before it has a replica identity, so it
// cannot make the application's updates fail. But its first rows must then be copied. INHERITS children can only be
// published in this way.

import { TidebergError } from '../../../errors.js';
import type { WalSettings } from '../settings.js';
import { spellIdentifier, spellTableInSql } from '../table-names.js';
import type { MemberDefinition } from './definition.js';
import type {
  CatalogDescription,
  ColumnDescription,
  MemberDescription,
  TableDescription,
} from './describe.js';
import type { SelectedTable } from './selection.js';

export const leavesIn = (table: TableDescription): MemberDescription[] =>
  table.members.filter(({ kind }) => kind !== 'p');

export const entryOf = (member: MemberDescription, publication: string) =>
  member.memberships.find((entry) => entry.publication === publication);

export function prefersLeaves(
  { table, description, children }: SelectedTable,
  settings: WalSettings,
): boolean {
  if (children) return true;
  if (description!.kind !== 'p' || settings.userPublication || table.settings.mode === 'append') return false;
  const isPublished = (member: MemberDescription) => !!entryOf(member, settings.publication);
  const leaves = leavesIn(description!);
  const isMirror = table.settings.mode === 'mirror';
  // Going back to the whole table leaves a gap in the stream, which only a mirror can make up for.
  if (!isMirror && !isPublished(description!.members[0]!) && leaves.some(isPublished)) return true;
  if (!leaves.every((leaf) => leaf.relayMayRead && (leaf.relayOwns || isPublished(leaf)))) return false;
  // A changelog would rather have a new partition's first changes. It can, if each one inherits a primary key.
  return isMirror || !description!.uniqueKeys.some(({ primary }) => primary);
}

/** Throws unless each included child can be published and copied, and sends every column that its parent does. */
export function requireChildrenFollowable(
  parent: TableDescription,
  sent: ColumnDescription[],
  publication: { name: string; isOurs: boolean },
  { timescale }: CatalogDescription,
  relayRole: string,
): void {
  for (const child of parent.members.slice(1)) {
    const name = spellTableInSql(child);
    const refuse = (problem: string, remedy: string) => {
      const without = `Or set "include_children": false for ${spellTableInSql(parent)}.`;
      return new TidebergError('table', `Its child ${name} ${problem}.`, { remedy: `${remedy} ${without}` });
    };
    const entry = entryOf(child, publication.name);
    const role = spellIdentifier(relayRole);
    if (
      timescale?.compressedChunks.some((chunk) => chunk.schema === child.schema && chunk.name === child.name)
    ) {
      throw refuse(
        'is a compressed chunk, whose rows Postgres neither sends nor lets be read by block',
        `Remove the compression policy, and run SELECT decompress_chunk('${name.replaceAll("'", "''")}');`,
      );
    }
    if (!entry && !publication.isOurs) {
      throw refuse(
        `is not in the publication ${publication.name}`,
        `ALTER PUBLICATION ${spellIdentifier(publication.name)} ADD TABLE ${name};`,
      );
    }
    if (
      entry &&
      [entry, entryOf(parent.members[0]!, publication.name)].some((of) => of?.filtered || of?.columns)
    )
      throw refuse('or its parent is published with a row filter or a column list', 'Publish both whole.');
    if (!entry && !child.relayOwns) throw refuse('has another owner', `Make ${role} a member of that role.`);
    if (!child.relayMayRead) {
      throw refuse(
        'cannot be read whole by its own name',
        `GRANT USAGE ON SCHEMA ${spellIdentifier(child.schema)} TO ${role}; GRANT SELECT ON ${name} TO ${role};`,
      );
    }
    const generated = child.outline?.columns.find((own) =>
      sent.some((column) => column.name === own.name && column.generated !== own.generated),
    );
    if (generated)
      throw refuse(`generates the column ${generated.name}, and its parent does not`, 'Drop the expression.');
  }
}

/** How a member's changes are laid out, given the table's columns in the stream. */
export function outlineOf(
  { outline }: MemberDescription,
  sent: ColumnDescription[],
  sendsStored: boolean,
): MemberDefinition['outline'] {
  if (!outline) return undefined;
  const ids = new Map(sent.map(({ name, id }) => [name, id]));
  const columns = outline.columns.filter(({ generated }) => !generated || (generated === 's' && sendsStored));
  return {
    highestAttnum: outline.highestAttnum,
    columns: columns.map(({ id, name, typeOid }) => [id, ids.get(name) ?? 0, typeOid]),
  };
}

import { hasKind } from '../../../../src/errors.js';
import type { TableId } from '../../../../src/lake/model/table-id.js';
import type { RestSession } from './session.js';

interface ListingPage {
  'next-page-token'?: string | null;
  namespaces?: string[][];
  identifiers?: TableId[];
}

/** Creates each missing level, since some catalogs want a namespace's parent to exist. */
export async function ensureNamespace(session: RestSession, levels: string[]): Promise<void> {
  const purpose = { subject: levels.join('.'), effect: 'repeatable' } as const;
  try {
    await session.call({ ...purpose, url: session.namespaceUrl(levels) });
    return;
  } catch (error) {
    // A user may be allowed to create tables in a namespace, but not to read its properties.
    if (hasKind(error, 'denied')) return;
    if (!hasKind(error, 'not-found')) throw error;
  }
  if (levels.length > 1) await ensureNamespace(session, levels.slice(0, -1));
  try {
    await session.call({
      ...purpose,
      url: session.url('namespaces'),
      body: { namespace: levels, properties: {} },
    });
  } catch (error) {
    // Some catalogs answer the loser of a race with a server error.
    await session
      .call({ ...purpose, url: session.namespaceUrl(levels) })
      .catch(() => Promise.reject(error as Error));
  }
}

export async function* listTables(session: RestSession, parent: string[] = []): AsyncIterable<TableId> {
  const query = parent.length > 0 ? `parent=${session.encodeNamespace(parent)}&` : '';
  try {
    if (parent.length > 0) {
      for await (const page of pages(session, `${session.namespaceUrl(parent)}/tables?`))
        yield* page.identifiers ?? [];
    }
    for await (const page of pages(session, `${session.url('namespaces')}?${query}`)) {
      // A catalog with one level may ignore `parent`.
      for (const child of page.namespaces ?? [])
        if (child.length > parent.length) yield* listTables(session, child);
    }
  } catch (error) {
    // One namespace that is closed to us, or takes no children, does not hide the others.
    if (parent.length === 0 || !hasKind(error, 'denied', 'not-found', 'table')) throw error;
  }
}

async function* pages(session: RestSession, urlAndQuery: string): AsyncIterable<ListingPage> {
  const size = session.properties['rest-page-size'];
  let token: ListingPage['next-page-token'] = '';
  do {
    const url = `${urlAndQuery}${size ? `pageSize=${encodeURIComponent(size)}&` : ''}pageToken=${encodeURIComponent(token)}`;
    const page: ListingPage = await session.call({
      url,
      subject: 'the list of tables',
      effect: 'repeatable',
    });
    yield page;
    token = page['next-page-token'];
  } while (token);
}

import { TidebergError } from '../../errors.js';

/** The error by which a sink asks its source for a new copy of a table. */
export const needsCopy = (reason: string): TidebergError =>
  new TidebergError('needs-copy', `${reason}, so the table needs a new copy.`);

import type { SourceTable } from '../../../batch/batch.js';
import type { SourceContext } from '../../source.js';
import type { CopyJob } from './job.js';

/** Deletes what was staged for a copy that has ended, unless a commit of it was tried and may have taken it. */
export async function discardStaged(
  { sink, log }: SourceContext,
  table: SourceTable,
  job: CopyJob,
): Promise<void> {
  const unused = [...job.obsolete, ...(job.record.offered ? [] : [...job.pieces, ...job.stagedChanges])];
  await sink.discard(table, unused).catch((error: unknown) => {
    log.warn({ table: table.id, err: error }, 'Files of an abandoned copy are left for maintenance');
  });
}

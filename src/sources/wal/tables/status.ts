import type { SourceContext, TableStatus } from '../../source.js';
import { resumeStatement } from '../schema/pauses.js';
import type { TrackedTable } from './tracked-table.js';

/** Reports a table's status whenever it has changed, and logs each new warning once. */
export class StatusPublisher {
  private readonly lastPublished = new WeakMap<TrackedTable, string>();

  constructor(private readonly context: Pick<SourceContext, 'log' | 'report'>) {}

  publish(table: TrackedTable): void {
    const warnings = [...(table.plan?.warnings ?? []), ...table.warnings];
    const status = { ...statusOf(table), destination: table.lake?.destination, warnings };
    const text = JSON.stringify(status);
    const before = this.lastPublished.get(table) ?? '';
    if (text === before) return;
    for (const warning of warnings) {
      if (!before.includes(JSON.stringify(warning))) this.context.log.warn({ table: table.id }, warning);
    }
    this.lastPublished.set(table, text);
    this.context.report.table(table.id, status);
  }
}

function statusOf({ state, writers }: TrackedTable): TableStatus {
  const again = (reason: string | undefined) => reason && `Copying it again: ${reason}.`;
  switch (state.name) {
    case 'new':
      return {
        state: 'waiting',
        message: 'Setting up. A new replication slot waits for the transactions that are open.',
      };
    case 'waiting': {
      const writer = writers?.[0];
      const blocker = writer?.pid
        ? `the open transaction of process ${writer.pid}`
        : 'a prepared transaction';
      return {
        state: 'waiting',
        message: writer ? `Its copy waits for ${blocker} to end.` : again(state.reason),
      };
    }
    case 'copying': {
      const { job, reason } = state;
      return {
        state: 'copying',
        message: again(reason),
        copiedRows: job.total('rows'),
        copyProgress: job.progress,
      };
    }
    case 'streaming':
      return { state: 'streaming' };
    case 'stopped':
      return { state: 'error', message: state.error.message, remedy: state.error.remedy };
    case 'paused':
      return state.pause.resumed
        ? { state: 'waiting', message: again('it was paused') }
        : {
            state: 'paused',
            message: 'It is paused, so its changes are not delivered.',
            remedy: resumeStatement(state.pause),
          };
    case 'dropped':
      return {
        state: 'dropped',
        message: 'The source table was dropped, renamed or made unlogged. Its Iceberg table is kept.',
      };
  }
}

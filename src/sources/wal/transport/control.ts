import { Alarm } from '../../../alarm.js';
import type { Lsn } from '../lsn.js';
import { Density } from './density.js';
import type { Router } from '../decode/router.js';

/** What the pipeline asks of whichever transport is running. */
export class Link {
  readonly alarm = new Alarm();
  /** The transport is to end now, having confirmed what it can. */
  closing = false;
  /** The transport is to end between two transactions, so that the other can take over. */
  yielding = false;
  private holds = 0;
  private hurried = false;
  private readonly density: Density;

  /** `confirmed` is durable in the lake and in the offset row: the only position that the slot may be told. */
  constructor(
    readonly router: Router,
    public confirmed: Lsn,
  ) {
    this.density = new Density(router.position);
  }

  get sparse(): boolean {
    return this.density.isSparse(this.router);
  }

  get paused(): boolean {
    return this.holds > 0 && !this.closing;
  }

  confirm(position: Lsn): void {
    if (position <= this.confirmed) return;
    this.confirmed = position;
    this.alarm.ring();
  }

  /** Stops delivery, within the chunk at hand, until the returned function is called. */
  pause(): () => void {
    this.holds++;
    this.alarm.ring();
    return () => {
      this.holds--;
      this.alarm.ring();
    };
  }

  /** Somebody waits for the position to move. */
  hurry(): void {
    this.hurried = true;
    this.alarm.ring();
  }

  takeHurry(): boolean {
    const { hurried } = this;
    this.hurried = false;
    return hurried;
  }
}

/** Options for pgoutput, as name and value. */
export function pgoutputOptions(publications: string[]): [string, string][] {
  const names = publications.map((name) => `"${name.replaceAll('"', '""')}"`).join(',');
  return [
    ['proto_version', '1'],
    ['publication_names', names],
  ];
}

/**
 * Asks for the database's own bytes. If Postgres translated them, one byte without a character would end the
 * stream for every table, and for good. Statements that are sent afterwards must be in that encoding too.
 */
export function passBytesUnchecked(scope: 'session' | 'transaction'): string {
  return `SELECT set_config('client_encoding', 'SQL_ASCII', ${scope === 'transaction'})
          WHERE current_setting('server_encoding') <> 'UTF8'`;
}

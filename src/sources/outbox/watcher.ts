import type { Database } from '../../postgres/database.js';

const SHORTEST_PAUSE_MS = 25;
const LONGEST_PAUSE_MS = 250;
const PAUSE_PER_PIPELINE_MS = 5;

interface OutboxPoll {
  pipeline: string;
  outbox: string;
  /** What the pipeline has delivered. */
  snapshot: string;
  /** Messages are counted up to this number. */
  limit: number;
  flushIntervalMs: number;
  /** Whether to check for messages past their retention too. */
  sweep: boolean;
}

export interface OutboxActivity {
  waiting: number;
  oldestAgeMs: number;
  retries: boolean;
  expired: boolean;
}

interface WaitingPoll {
  poll: OutboxPoll;
  resolve(answer: OutboxActivity): void;
  reject(error: unknown): void;
}

const NOTHING: OutboxActivity = { waiting: 0, oldestAgeMs: 0, retries: false, expired: false };

const POLL_QUERY = `
  SELECT * FROM (
    SELECT q.n::int, m.waiting, m."oldestAgeMs",
      EXISTS (SELECT FROM tide.relay_dlq WHERE pipeline_name = q.pipeline AND outbox_name = q.outbox
              AND retry_xid IS NOT NULL AND NOT pg_visible_in_snapshot(retry_xid, q.snapshot)) AS retries,
      q.sweep AND EXISTS (
        SELECT FROM tide.tide_outbox_config o
        WHERE o.outbox_name = q.outbox AND now() - make_interval(hours => least(o.retention_hours, 1000000)) >= ANY (
          SELECT created_at FROM tide.tide_outbox_messages WHERE outbox_name = q.outbox ORDER BY xid LIMIT 100)
      ) AS expired
    FROM ROWS FROM (json_to_recordset($1) AS (pipeline text, outbox text, snapshot pg_snapshot, "limit" int, sweep bool))
      WITH ORDINALITY q (pipeline, outbox, snapshot, most, sweep, n),
    LATERAL (
      SELECT count(*)::int AS waiting,
             coalesce(1000 * (date_part('epoch', clock_timestamp()) - date_part('epoch', min(created_at))), 0) AS "oldestAgeMs"
      FROM (SELECT created_at FROM tide.messages_after(q.outbox, q.snapshot) LIMIT q.most) counted) m
    OFFSET 0
  ) answers WHERE waiting > 0 OR retries OR expired`;

const watchers = new WeakMap<Database, OutboxWatcher>();

/**
 * Polls the outboxes of all a process's pipelines in one query. Publishers send no NOTIFY, because it would
 * serialise their commits.
 */
export class OutboxWatcher {
  private waitingPolls: WaitingPoll[] = [];
  private timer: NodeJS.Timeout | undefined;
  private pollAt = Infinity;
  /** A poll costs more the more pipelines it serves, so the pause grows with their number. */
  private pauseForPipelinesMs = 0;
  /** How long the last callers had to wait for the poll. */
  pauseMs = LONGEST_PAUSE_MS;

  private constructor(private readonly database: Database) {}

  static of(database: Database): OutboxWatcher {
    const watcher = watchers.get(database) ?? new OutboxWatcher(database);
    watchers.set(database, watcher);
    return watcher;
  }

  /** Resolves after the next poll, which is at most `LONGEST_PAUSE_MS` away. */
  nextPoll(poll: OutboxPoll): Promise<OutboxActivity> {
    return new Promise((resolve, reject) => {
      this.waitingPolls.push({ poll, resolve, reject });
      const wanted = Math.max(poll.flushIntervalMs / 4, SHORTEST_PAUSE_MS, this.pauseForPipelinesMs);
      const pause = Math.min(wanted, LONGEST_PAUSE_MS);
      if (performance.now() + pause >= this.pollAt) return;
      clearTimeout(this.timer);
      this.pollAt = performance.now() + pause;
      this.pauseMs = pause;
      this.timer = setTimeout(() => void this.pollAll(), pause);
    });
  }

  private async pollAll(): Promise<void> {
    const waitingPolls = this.waitingPolls.splice(0);
    this.pollAt = Infinity;
    this.pauseForPipelinesMs = waitingPolls.length * PAUSE_PER_PIPELINE_MS;
    try {
      const polls = JSON.stringify(waitingPolls.map(({ poll }) => poll));
      const { rows } = await this.database.query<OutboxActivity & { n: number }>(POLL_QUERY, [polls]);
      const answers = new Map(rows.map((row) => [row.n - 1, row]));
      waitingPolls.forEach((waiting, index) => waiting.resolve(answers.get(index) ?? NOTHING));
    } catch (error) {
      for (const waiting of waitingPolls) waiting.reject(error);
    }
  }
}

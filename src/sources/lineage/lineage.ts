import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { TidebergError } from '../../errors.js';
import type { Queryable } from '../../postgres/database.js';
import { valueIfAllowed } from '../../postgres/optional-functions.js';
import type { SourceContext } from '../source.js';
import {
  type Evidence,
  type History,
  judge,
  type RememberedOrigin,
  sameProcess,
  type UnrecordedCommit,
  type Verdict,
} from './judge.js';
import { inMilliseconds, type Origin, readOrigin } from './origin.js';

/** A lake that another server fed this recently is watched for a while, to see whether that server still runs. */
const RECENT_MS = 60_000;
const LONGEST_WATCH_MS = 20_000;

type LineageContext = Pick<SourceContext, 'pipeline' | 'database' | 'addressId'>;

/** Gathers the evidence for `judge`, and throws whenever that finds that this database may not feed the lake. */
export class Lineage {
  private verdict: Verdict & { feedsLake: true };
  private readonly clockOffset: number;

  private constructor(
    private readonly pipeline: string,
    private readonly evidence: Evidence,
  ) {
    this.clockOffset = evidence.seenAt - Date.now();
    this.verdict = this.decide();
  }

  /** Judges by the server alone, before anything has touched the lake. */
  static async establish(
    context: LineageContext,
    stored: RememberedOrigin | undefined,
    { mayTakeOver = true } = {},
  ): Promise<Lineage> {
    const { pipeline, database, addressId } = context;
    const { origin: here, now } = await readOrigin(database, addressId);
    const remembered = stored && (await withStartTime(stored, here, context));
    const consentedAt = mayTakeOver ? await readConsent(database, pipeline, here) : undefined;
    return new Lineage(pipeline, { remembered, here, seenAt: now, unrecordedCommits: [], consentedAt });
  }

  get here(): Origin {
    return this.evidence.here;
  }

  get history(): History {
    return this.verdict.history;
  }

  /** Whether a person has put this database in the place of another. */
  get takesOver(): boolean {
    return this.verdict.takesOver;
  }

  /** To be stored with the offset. */
  get remembered(): RememberedOrigin {
    return this.verdict.remember;
  }

  /** To be stored with a commit to the lake. */
  stamp(): { origin: Origin; writtenAt: number } {
    return { origin: this.here, writtenAt: Date.now() + this.clockOffset };
  }

  /**
   * Judges again, now with the lake's unrecorded commits. If one is recent, it waits and calls `readAgain`, to
   * see whether the server that made it is still committing.
   */
  async admit(
    commits: UnrecordedCommit[],
    watch: { readAgain(): Promise<UnrecordedCommit[]>; flushIntervalMs: number; signal: AbortSignal },
  ): Promise<void> {
    this.judgeWith(commits);
    const { here, seenAt, remembered } = this.evidence;
    const recent = commits.some(
      ({ origin, writtenAt = 0 }) => !sameProcess(origin, here) && writtenAt > seenAt - RECENT_MS,
    );
    if (!recent || this.takesOver || (remembered && sameProcess(remembered, here))) return;
    const { signal } = watch;
    await sleep(Math.min(LONGEST_WATCH_MS, 1000 + 2 * watch.flushIntervalMs), undefined, { signal });
    this.judgeWith(await watch.readAgain());
  }

  /** Consent covers what the lake held when it was first judged. After this call it covers no later commit. */
  useUpConsent(): void {
    this.evidence.remembered = this.remembered;
  }

  private judgeWith(commits: UnrecordedCommit[]): void {
    if (commits.length === 0) return;
    this.evidence.unrecordedCommits = commits;
    this.verdict = this.decide();
  }

  private decide(): Verdict & { feedsLake: true } {
    const verdict = judge(this.evidence);
    if (verdict.feedsLake) return verdict;
    const name = pg.escapeLiteral(this.pipeline);
    throw new TidebergError(
      'blocked',
      `This database is a restored copy or clone of the one that fed the lake, or has been replaced by one: ` +
        `${verdict.reason}. The other may still be running, so nothing was written`,
      {
        remedy:
          `If this database is to replace the other in that lake, stop the other's relays and run SELECT tide.relay_take_over(${name}); ` +
          `or, to replace the lake's tables with new copies as well, SELECT tide.relay_resync(${name}); ` +
          `otherwise: SELECT tide.relay_delete(${name});`,
      },
    );
  }
}

/**
 * When a person last asked for a takeover. A request that is older than this server, or that it replayed as a
 * standby, came with the copy and was meant for the original.
 */
async function readConsent(database: Queryable, pipeline: string, here: Origin) {
  const { rows } = await database.query<{ at: number | null }>(
    `SELECT ${inMilliseconds('max(at)')} AS at FROM (
       SELECT requested_at FROM tide.relay_resyncs WHERE pipeline = $1 AND table_name IS NULL
       UNION ALL
       SELECT take_over_requested_at FROM tide.tide_consumer_offsets WHERE group_name = $1) requests (at)`,
    [pipeline],
  );
  const requestedAt = rows[0]!.at;
  if (requestedAt === null || requestedAt < here.startedAt!) return undefined;
  const replayed = `SELECT ${inMilliseconds('pg_last_xact_replay_timestamp()')} AS value`;
  return requestedAt > ((await valueIfAllowed<number>(database, replayed)) ?? 0) ? requestedAt : undefined;
}

/** Format version 1 stored no start time. A commit since this server started shows that it was this one's. */
async function withStartTime(stored: RememberedOrigin, here: Origin, { database, pipeline }: LineageContext) {
  if (stored.startedAt !== undefined || stored.timeline !== here.timeline) return stored;
  const { rowCount } = await database.query(
    'SELECT FROM tide.relay_pipeline_state WHERE pipeline = $1 AND last_commit_at > pg_postmaster_start_time()',
    [pipeline],
  );
  return rowCount === 1 ? { ...stored, startedAt: here.startedAt } : stored;
}

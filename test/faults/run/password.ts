import { randomUUID } from 'node:crypto';
import { waitFor } from '../../support/wait-for.js';
import { PATIENCE } from './patience.js';
import type { Site } from './site.js';
import type { Strike } from './strike.js';
import { changeEverything, nextTransfer } from './workload.js';

const WALSENDER = "FROM pg_stat_replication WHERE state <> 'startup' AND application_name LIKE $1";

async function rotate({ credentials, pooler, role, servers }: Site): Promise<void> {
  const password = randomUUID();
  await servers.superuser.query(`ALTER ROLE ${role} PASSWORD '${password}'`);
  await pooler.changePassword(password);
  credentials.write(password);
}

/** Every connection is then cut, so that each relay must log in again. */
export const rotateAndCut: Strike = async (site, { pipeline, step }) => {
  const halt = await site.steps.halt(pipeline, step);
  await rotate(site);
  site.network.cut();
  halt.resume();
};

/**
 * Without a pooler, one URL serves for replication too. A relay that keeps its main connection must still stream
 * with the new password. The three replicas are cut off meanwhile, so that such a relay gets the pipelines.
 */
export const rotateUnderStream: Strike = (site, _, judge) =>
  site.turns.alone(async () => {
    const { credentials, db, network, replicas, servers, streamed } = site;
    // A server that is new to the pipelines, reached by another address as well, would look like a clone.
    const deliverEverywhere = async () => {
      await db.query(changeEverything(await nextTransfer(db)));
      await judge.caughtUp();
    };
    await deliverEverywhere();
    network.refuse();
    const relay = replicas.add({
      TIDEBERG_POSTGRES_URL_FILE: credentials.directUrlFile,
      TIDEBERG_REPLICATION_URL: undefined,
    });
    const ofRelay = [`tideberg %-${relay.pid}-%`];
    const streaming = () => servers.superuser.value<number | undefined>(`SELECT pid ${WALSENDER}`, ofRelay);
    const before = await relay.waitFor(streaming, PATIENCE);
    await rotate(site);
    await servers.superuser.query('SELECT pg_terminate_backend($1)', [before]);

    const refusals = () => relay.output.match(/password authentication failed.*/g) ?? [];
    // One login may have read the file just before it changed, and so may each other pipeline's.
    const givenUp = () => refusals().length > 2 * site.pipelines.length;
    await waitFor(async () => givenUp() || ![before, undefined].includes(await streaming()), PATIENCE);
    if (givenUp()) throw new Error(`The stream did not get the new password: ${refusals().at(-1)}`);
    await judge.caughtUp([streamed]);
    await replicas.kill(relay);
    network.clear();
    await deliverEverywhere();
  });

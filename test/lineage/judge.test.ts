// Plays random histories of servers, copies and relays against `judge`, on a model of what each would store.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { judge, type RememberedOrigin } from '../../src/sources/lineage/judge.js';
import type { Origin } from '../../src/sources/lineage/origin.js';
import { fuzzOptions } from '../fuzz/settings.js';

interface Server {
  origin: Required<Origin>;
  /** The offset row. */
  remembered?: RememberedOrigin;
  recorded: Set<object>;
  consentedAt?: number;
}

class World {
  private clock = 1000;
  lake: { origin: Origin; writtenAt: number } | undefined;
  production: Server;
  /** Servers that run beside production and must never write. */
  others: Server[] = [];

  constructor() {
    const database = { systemId: 'first', databaseOid: '5', schemaOid: '7', timeline: 1, majorVersion: 14 };
    const server = {
      addressId: 'a',
      listensOn: 'host:5432',
      startedAt: this.tick(),
      recoveredAt: this.tick(),
    };
    this.production = { origin: { ...database, ...server }, recorded: new Set() };
  }

  tick = () => ++this.clock;

  /** A copy of a server's data, started elsewhere or in its place. */
  copy(of: Server, changes: Partial<Origin> = {}): Server {
    const origin = { ...of.origin, startedAt: this.tick(), recoveredAt: this.tick(), ...changes };
    return { origin, remembered: of.remembered, recorded: new Set(of.recorded) };
  }

  elsewhere = () => ({ addressId: `address ${this.tick()}`, listensOn: `host ${this.tick()}` });

  /** Starts a relay, which commits to the lake if it may. */
  relay(server: Server) {
    const { origin: here, remembered, consentedAt } = server;
    const unrecordedCommits = this.lake && !server.recorded.has(this.lake) ? [this.lake] : [];
    const verdict = judge({ remembered, here, seenAt: this.tick(), unrecordedCommits, consentedAt });
    if (!verdict.feedsLake) return verdict;
    server.remembered = JSON.parse(JSON.stringify(verdict.remember));
    this.lake = { origin: here, writtenAt: this.tick() };
    server.recorded.add(this.lake);
    return verdict;
  }

  replaceProduction(from: Server, changes: Partial<Origin>) {
    const { addressId } = this.production.origin;
    this.production = this.copy(from, { addressId, ...changes });
  }
}

const change = (world: World, changes: Partial<Origin>) =>
  void (world.production.origin = { ...world.production.origin, ...changes });

/** Each event returns the history that production's relay must then find, if it is not `continued`. */
const EVENTS: Record<string, (world: World) => string | void> = {
  restart: (world) => change(world, { startedAt: world.tick() }),
  crash: (world) => change(world, { startedAt: world.tick(), recoveredAt: world.tick() }),
  newAddress: (world) => change(world, { addressId: `address ${world.tick()}` }),
  restartAndNewAddress: (world) =>
    change(world, { startedAt: world.tick(), addressId: `address ${world.tick()}` }),
  failover: (world) =>
    world.replaceProduction(world.production, { timeline: world.tick(), listensOn: 'standby' }),
  failoverWithLoss(world) {
    const standby = world.copy(world.production, { timeline: world.tick(), listensOn: 'standby' });
    world.relay(world.production);
    world.production = standby;
  },
  imageRestoredInPlace(world) {
    const image = world.copy(world.production);
    world.relay(world.production);
    world.replaceProduction(image, {});
  },
  pointInTimeRestore(world) {
    const backup = world.copy(world.production);
    world.relay(world.production);
    world.replaceProduction(backup, { timeline: world.tick() });
  },
  dumpRestoredInPlace(world) {
    change(world, { schemaOid: String(world.tick()) });
    return 'restored';
  },
  upgrade(world) {
    const majorVersion = world.production.origin.majorVersion + 1;
    world.replaceProduction(world.production, { systemId: String(world.tick()), majorVersion, timeline: 1 });
    return 'upgraded';
  },
  physicalClone: (world) => void world.others.push(world.copy(world.production, world.elsewhere())),
  cloneBehindItsOwnSidecar: (world) =>
    void world.others.push(world.copy(world.production, { addressId: `address ${world.tick()}` })),
  coldCloneThatListensAlike(world) {
    const { recoveredAt } = world.production.origin;
    world.others.push(world.copy(world.production, { addressId: `address ${world.tick()}`, recoveredAt }));
    world.relay(world.production);
  },
  cloneAtAFormerAddress(world) {
    const { addressId } = world.production.origin;
    change(world, { addressId: `address ${world.tick()}` });
    world.relay(world.production);
    world.others.push(world.copy(world.production, { addressId }));
    world.relay(world.production);
  },
  cloneAtTheSameAddress: (world) =>
    void world.others.push(world.copy(world.production, { listensOn: 'twin' })),
  promotedClone: (world) =>
    void world.others.push(world.copy(world.production, { ...world.elsewhere(), timeline: world.tick() })),
  dumpRestoredElsewhere: (world) =>
    void world.others.push(
      world.copy(world.production, { ...world.elsewhere(), systemId: String(world.tick()) }),
    ),
  upgradeRehearsal: (world) =>
    void world.others.push(
      world.copy(world.production, {
        ...world.elsewhere(),
        systemId: String(world.tick()),
        majorVersion: 99,
      }),
    ),
  takeOver(world) {
    const successor = world.copy(world.production, world.elsewhere());
    world.relay(world.production);
    expect(world.relay(successor).feedsLake).toBe(false);
    successor.consentedAt = world.tick();
    world.others.push(world.production);
    world.production = successor;
  },
};

test('production always goes on by itself, and no other server ever writes', () => {
  const histories = fc.array(fc.constantFrom(...Object.keys(EVENTS)), { maxLength: 25, size: 'max' });
  const property = fc.property(histories, (events) => {
    const world = new World();
    world.relay(world.production);
    for (const event of events) {
      const history = EVENTS[event]!(world) ?? 'continued';
      const takesOver = event === 'takeOver';
      // Only a clone at production's own address needs the lake to have moved before it is known.
      const isTwin = ({ origin }: Server) => origin.listensOn === 'twin';
      if (!takesOver) {
        for (const other of world.others.filter((each) => !isTwin(each)))
          expect(world.relay(other).feedsLake).toBe(false);
      }
      expect(world.relay(world.production)).toMatchObject({ feedsLake: true, history, takesOver });
      // A later failover or dump at that address would look like the twin's own past.
      for (const other of world.others) expect(world.relay(other).feedsLake).toBe(false);
      world.others = world.others.filter((each) => !isTwin(each));
    }
  });
  fc.assert(property, fuzzOptions(500));
});

test('consent serves once, so two databases cannot keep taking the lake from each other', () => {
  const world = new World();
  const original = world.production;
  world.relay(original);
  const clone = world.copy(original, world.elsewhere());
  for (const server of [clone, original]) {
    server.consentedAt = world.tick();
    expect(world.relay(server)).toMatchObject({ feedsLake: true, takesOver: true });
  }
  expect(world.relay(clone).feedsLake).toBe(false);
});

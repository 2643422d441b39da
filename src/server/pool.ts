// Loaded only by a member of a pool, so that a single node never loads the NATS client.

import type { Duplex } from "node:stream";
import type { Teardown } from "../base/async/teardown.js";
import { DerivedKeys } from "../base/crypto/derived-keys.js";
import { sha256 } from "../base/crypto/keys.js";
import { failedPrecondition, invalid } from "../base/errors.js";
import { NatsBucket } from "../core/cluster/bucket.js";
import { Pool } from "../core/cluster/pool.js";
import { positions } from "../core/cluster/position.js";
import { maxReplicas, type PoolSettings } from "../core/cluster/settings.js";
import type { Core, Environment } from "../core/core.js";
import { MemberDrain } from "../relay/hub/drain.js";
import type { Hub } from "../relay/hub/hub.js";
import { PoolHub, type SiteRequest } from "../relay/hub/pool-hub.js";
import { type Claim, PoolRoutes } from "../relay/hub/pool-routes.js";
import type { ContactPublisher } from "./contact-publisher.js";
import { nodeTable } from "./node-identity.js";
import { type PoolKey, readPoolKey } from "./pool-key.js";
import { isBookkeeping, tablePlacement } from "./pool-tables.js";

/** What joins a node's parts to its pool. */
export class PoolMembership {
  /** Both are there from `joinHub` on. */
  others!: PoolHub;
  memberDrain!: MemberDrain;

  private constructor(
    readonly key: PoolKey,
    readonly pool: Pool,
    private readonly teardown: Teardown,
  ) {}

  /** Resolves when the store has the pool's records. */
  static async open(settings: PoolSettings, environment: Environment, teardown: Teardown): Promise<PoolMembership> {
    const { store } = environment;
    const { replicas = 1 } = settings;
    const key = readPoolKey(settings.key);
    if (!Number.isInteger(replicas) || replicas < 1 || replicas > maxReplicas)
      throw invalid("--pool-replicas", `must be from 1 to ${maxReplicas}`);
    const name = sha256(key.id).toString("hex").slice(0, 12);
    const position = store.get(positions, "");
    if (position ? position.poolName !== name : store.get(nodeTable, "self"))
      throw failedPrecondition(
        `the data folder belongs to ${position ? "another pool" : "a node of its own"}; give a member an empty one`,
      );
    const secret = new DerivedKeys(key.key).secret("pool");
    return new PoolMembership(
      key,
      teardown.add(await Pool.open(settings, { ...environment, name, secret, placement: tablePlacement })),
      teardown,
    );
  }

  async joinHub({ connections, limits, changed }: Core, hub: Hub): Promise<void> {
    const { pool } = this;
    pool.journal.onChanges = (changes) => changes.every(([key]) => isBookkeeping(key)) || changed();
    const claims = await NatsBucket.open<Claim>(pool.jetStream, "routes", limits.poolRouteLifeMs);
    this.others = new PoolHub(pool, this.teardown.add(new PoolRoutes(pool, claims, hub)), hub);
    this.memberDrain = new MemberDrain(pool.members, connections, limits);
  }

  /** Makes the member known to the others, which it serves from then on. */
  async start(
    { dispatcher, limits, log }: Core,
    contactPublisher: ContactPublisher,
    dialSite: (visit: SiteRequest) => Duplex,
  ): Promise<void> {
    this.others.open(dispatcher, dialSite);
    this.teardown.add({ close: () => this.pool.leave() });
    const { members } = this.pool;
    contactPublisher.otherAddresses = () =>
      members.serving
        .flatMap(({ id, address }) => (id === members.self.id ? [] : address))
        .slice(0, limits.maxUplinks - 1);
    members.onChange(() => {
      contactPublisher.refresh().catch((error: unknown) => log.warn({ err: error }, "volt.json could not be renewed"));
    });
    await this.pool.join(contactPublisher.address());
    // With the wrong key file it would be alone, in a pool of its own.
    log.info({ pool: this.key.id, otherMembers: members.others.length }, "joined the pool");
  }
}

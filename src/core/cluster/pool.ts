import type { Logger } from "pino";
import { pause } from "../../base/async/abort.js";
import type { CoalescingTask } from "../../base/async/coalescing-task.js";
import type { Limits } from "../../base/limits.js";
import type { Store } from "../store/store.js";
import { NatsBucket } from "./bucket.js";
import { Bus } from "./bus.js";
import { CallForwarder } from "./call-forwarder.js";
import { connectTo } from "./connect.js";
import { JetStream } from "./jetstream.js";
import { Journal, type TablePlacement } from "./journal.js";
import { locksIn } from "./locks.js";
import { type PoolMember, PoolMembers } from "./members.js";
import { Pipes } from "./pipes.js";
import { PoolCipher } from "./pool-cipher.js";
import type { PoolSettings } from "./settings.js";
import { NatsStream } from "./stream.js";
import { followStreamLimits } from "./stream-limits.js";

interface Parts {
  readonly name: string;
  readonly secret: Uint8Array;
  readonly store: Store;
  readonly placement: TablePlacement;
  readonly limits: Limits;
  readonly log: Logger;
}

/**
 * One member's connection to its pool. It knows nothing of relays or wires.
 * Its subjects begin with "voltmesh.NAME." and its streams with "voltmesh-NAME-", where NAME is 12 hex digits from the
 * pool's id, so several pools can share a NATS account.
 */
export class Pool {
  readonly bus: Bus;
  readonly pipes: Pipes;
  readonly forwarder: CallForwarder;
  readonly #limitingStreams: CoalescingTask;

  private constructor(
    readonly jetStream: JetStream,
    readonly journal: Journal,
    readonly members: PoolMembers,
  ) {
    this.bus = jetStream.bus;
    this.pipes = new Pipes(jetStream.bus, members);
    this.forwarder = new CallForwarder(journal);
    this.#limitingStreams = followStreamLimits(jetStream, members);
  }

  /** Resolves when the store has the pool's records. The others learn of the member only with `join`. */
  static async open(
    settings: PoolSettings,
    { name, secret, store, placement: division, limits, log }: Parts,
  ): Promise<Pool> {
    const bus = new Bus(await connectTo(settings, limits), name, new PoolCipher(secret), limits, log);
    try {
      const engine = await JetStream.open(bus, settings.replicas);
      const registry = await NatsBucket.open<PoolMember>(engine, "members", limits.poolMemberLifeMs);
      engine.withLock = locksIn(registry, engine);
      const journal = new Journal(new NatsStream(engine, "journal"), store, division);
      await journal.open();
      return new Pool(engine, journal, new PoolMembers(bus, registry));
    } catch (error) {
      await bus.close();
      throw error;
    }
  }

  /** Resolves when the others know of this member, and the pool's streams are as they should be. */
  async join(address: string): Promise<void> {
    await this.journal.start();
    await this.members.join(address);
    await this.bus.requirePermitted();
    await this.#limitingStreams.settled();
    this.jetStream.loggedWaits = undefined;
  }

  /** Leaves the pool, and from `shutdownGraceMs` on fails whatever still waits for NATS, so that no stop waits for an election. */
  async leave(): Promise<void> {
    const { shutdownGraceMs } = this.bus.limits;
    const over = new AbortController();
    setTimeout(() => void this.bus.close(), shutdownGraceMs).unref();
    await Promise.race([this.members.leave(), pause(shutdownGraceMs / 2, over.signal).catch(() => {})]);
    over.abort();
  }

  async close(): Promise<void> {
    this.pipes.close();
    const limiting = this.#limitingStreams.close();
    await this.bus.close();
    await Promise.all([limiting, this.journal.close()]);
  }
}

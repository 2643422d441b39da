import { randomInt } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { onAbort } from "../../base/async/abort.js";
import { failedPrecondition, unavailable } from "../../base/errors.js";
import type { Limits } from "../../base/limits.js";
import { natsDown } from "../../core/cluster/bus.js";
import type { PoolMembers } from "../../core/cluster/members.js";
import type { ConnectedClient, ConnectedClients } from "../../core/connections/connections.js";

const draining = unavailable("this member of the pool is being drained; attach to another");
/** A drain disconnects this many nodes in each step, so that they do not all reach the other members at once. */
const nodesPerStep = 50;
const stepMs = 100;

/** Tells the attached nodes where else they can attach, and sends them there. */
export class MemberDrain {
  readonly #attached = new Set<ConnectedClient>();

  constructor(
    private readonly members: PoolMembers,
    connections: ConnectedClients,
    private readonly limits: Limits,
  ) {
    connections.onOpen((connection) => {
      if (!connection.hello.relayId || connection.hello.trial) return;
      this.#attached.add(connection);
      onAbort(connection.call.signal, () => this.#attached.delete(connection));
      // After the acknowledgement.
      queueMicrotask(() => {
        this.#sendAddresses(connection);
        if (members.self.draining && members.serving.length > 0) connection.call.abort(draining);
      });
    });
    members.onChange(() => {
      // A member that sees no others may be partitioned, so its list is not sent.
      if (members.others.length === 0) return;
      for (const connection of this.#attached) this.#sendAddresses(connection);
    });
  }

  /** Resolves to how many nodes there were, once all have gone. One with tunnels may stay for `graceMs`. */
  async drain(graceMs: number): Promise<number> {
    if (!this.members.areKnown) throw natsDown;
    if (this.members.others.every((member) => member.draining))
      throw failedPrecondition("no other member could take this one's nodes; start one first");
    const count = this.#attached.size;
    const untilMs = performance.now() + graceMs;
    await this.members.drain();
    for (const staying = new Set(this.#attached); staying.size > 0; await sleep(stepMs)) {
      const free = [...staying].filter(({ mux: link }) => link.tunnels === 0 || performance.now() >= untilMs);
      for (const connection of free.slice(0, nodesPerStep)) {
        connection.call.abort(draining);
        staying.delete(connection);
      }
    }
    return count;
  }

  #sendAddresses({ hello, call }: ConnectedClient): void {
    const all = this.members.serving.map(({ address }) => address);
    if (!hello.mesh || all.length === 0) return;
    const start = randomInt(all.length);
    const addresses = [...all.slice(start), ...all.slice(0, start)].slice(0, this.limits.maxUplinks);
    call.post({ payload: { case: "pool", value: { addresses } } });
  }
}

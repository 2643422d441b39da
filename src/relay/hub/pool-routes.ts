import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { LRUCache } from "lru-cache";
import pLimit from "p-limit";
import { Code, hasCode, messageOf, VoltError } from "../../base/errors.js";
import { lruOptions } from "../../base/lru-options.js";
import type { NatsBucket } from "../../core/cluster/bucket.js";
import type { Pipe } from "../../core/cluster/pipe.js";
import type { Pool } from "../../core/cluster/pool.js";
import { provenMs } from "../../rpc/tunnel/reachable.js";
import { duplicateNodeMessage, type Hub, maxCachedNodes } from "./hub.js";
import type { Path } from "./routing-table.js";

/** Which member holds a node, and how good its path there is. */
export interface Claim {
  readonly memberId: string;
  readonly hops: number;
  /** When the node attached, by its own clock if it says: a stale member's clock and messages prove nothing. */
  readonly sinceMs: number;
}

const claimsAtOnce = 32;

/**
 * Which member holds which node. Each writes its own claims, and only on top of the revision that it has read.
 * A claim replaces only a worse one: a longer route, or an earlier attachment by the node's own clock. It is void once
 * NATS reports its member gone, or after `poolSilenceMs` of silence.
 */
export class PoolRoutes {
  readonly #holders = new LRUCache<string, string>(lruOptions(maxCachedNodes));
  /** When each of this member's claims was written, the oldest first. */
  readonly #claimed = new Map<string, number>();
  /** To be looked at with the next tick. */
  readonly #due = new Set<string>();
  readonly #busy = new Set<string>();
  readonly #limit = pLimit(claimsAtOnce);
  readonly #timer: NodeJS.Timeout;
  readonly #stopWatching: () => void;

  constructor(
    private readonly pool: Pool,
    private readonly bucket: NatsBucket<Claim>,
    private readonly hub: Hub,
  ) {
    const { bus } = pool;
    this.#stopWatching = hub.routingTable.watch((targetId) => {
      if (hub.routingTable.linkOf(targetId)) hub.outranked.delete(targetId);
      this.#review(targetId);
    });
    this.#timer = setInterval(() => this.#tick(), bus.limits.poolPingMs);
    bus.onConnection(() => {
      // Without NATS this member's path is the only one. Nor is it told that it has been displaced.
      if (!bus.isConnected) hub.outranked.clear();
      else for (const targetId of this.#claimed.keys()) if (!hub.routingTable.linkOf(targetId)) this.#due.add(targetId);
    });
    bus.answer<string>("holds", (targetId) => hub.reaches(targetId));
    bus.answer<string>("displaced", (targetId) => this.#review(targetId));
  }

  /** A pipe to the member that holds a node, if any does. That member refuses with NOT_FOUND if it does not. */
  async reach(targetId: string, kind: string, purpose: object): Promise<Pipe | undefined> {
    const { bus, members, pipes } = this.pool;
    const open = async (memberId: string | undefined): Promise<Pipe | undefined> => {
      if (!memberId || !members.isLive(memberId)) return undefined;
      const pipe = await pipes
        .open(memberId, kind, { ...purpose, targetId })
        .catch((error: unknown) => (hasCode(error, Code.NotFound) ? undefined : Promise.reject(error)));
      if (pipe) this.#holders.set(targetId, memberId);
      return pipe;
    };
    bus.requireConnected();
    if (targetId.length > bus.limits.maxNameBytes) return undefined;
    return (
      (await open(this.#holders.get(targetId))) ??
      (await open(await this.#claimant(targetId))) ??
      (await open(await this.#askAll(targetId)))
    );
  }

  /** Its claims stay behind, and are void since it has left. */
  close(): void {
    clearInterval(this.#timer);
    this.#stopWatching();
    this.#limit.clearQueue();
  }

  /** A slow store is not waited for, since the members can be asked. */
  async #claimant(targetId: string): Promise<string | undefined> {
    const late = sleep(this.pool.bus.limits.poolPollMs, undefined, { ref: false });
    return (await Promise.race([this.bucket.get(keyOf(targetId)).catch(() => undefined), late]))?.value?.memberId;
  }

  /** For a node whose claim is not stored yet, as while JetStream elects a leader. */
  #askAll(targetId: string): Promise<string | undefined> {
    const { bus, members } = this.pool;
    const asked = members.others.map(async ({ id }) =>
      (await bus.ask(id, "holds", targetId)) ? id : Promise.reject(),
    );
    return Promise.any(asked).catch(() => undefined);
  }

  #tick(): void {
    for (const [targetId, writtenMs] of this.#claimed) {
      if (!this.#isOld(writtenMs)) break;
      this.#due.add(targetId);
    }
    if (this.pool.bus.isConnected) for (const targetId of [...this.#due]) this.#review(targetId);
  }

  #review(targetId: string): void {
    if (this.#busy.has(targetId)) return void this.#due.add(targetId);
    this.#due.delete(targetId);
    this.#busy.add(targetId);
    void this.#limit(async () => {
      const isSettled = await this.#reconcile(targetId).catch((error: unknown) =>
        this.pool.bus.log.debug(
          { target: targetId, cause: messageOf(error) },
          "a route was not stored; will try again",
        ),
      );
      this.#busy.delete(targetId);
      if (!isSettled) this.#due.add(targetId);
    });
  }

  /** Makes the store agree with the routing table, or this member with the store. False if it must look again. */
  async #reconcile(targetId: string): Promise<boolean> {
    const { bus } = this.pool;
    const key = keyOf(targetId);
    const { value: stored, revision } = await this.bucket.get(key);
    const path = this.hub.routingTable.pathTo(targetId);
    const rival = stored?.memberId === bus.memberId ? undefined : stored;
    const own = path && { memberId: bus.memberId, hops: path.hops.length, sinceMs: sinceMsOf(path) };
    if (own && isDeepStrictEqual(own, stored) && !this.#isOld(this.#claimed.get(targetId))) return true;
    this.#claimed.delete(targetId);
    // `outranked` outlasts the path, or a relay could clear it by withdrawing the path and announcing it again.
    if (!rival || (own && !isBetter(rival, own))) this.hub.outranked.delete(targetId);
    if (!own) return !stored || rival !== undefined || this.bucket.set(key, undefined, revision);
    const yieldsToRival = own.hops === 1 && path.connection.hello.standby && rival?.hops === 1;
    if (rival && (yieldsToRival || isBetter(rival, own))) {
      const holds = await bus.ask<boolean>(rival.memberId, "holds", targetId).catch(() => undefined);
      if (holds && own.hops === 1) path.connection.call.abort(new VoltError(Code.Aborted, duplicateNodeMessage));
      // Or a node's former relay could draw away the callers who dial this member.
      if (holds && own.hops > 1) this.hub.outranked.set(targetId, true);
      else this.hub.outranked.delete(targetId);
      // A member that does not answer keeps its claim until its membership expires.
      if (holds ?? (await this.pool.members.isRegistered(rival.memberId))) return false;
    }
    if (!(await this.bucket.set(key, own, revision))) return false;
    this.#claimed.set(targetId, performance.now());
    if (rival) bus.ask(rival.memberId, "displaced", targetId).catch(() => {});
    // A cluster of NATS 2.9 can take two writes on one revision. The better claim then finds that it must write again.
    return false;
  }

  #isOld(writtenMs = Number.NEGATIVE_INFINITY): boolean {
    return performance.now() - writtenMs >= this.pool.bus.limits.poolRouteLifeMs / 2;
  }
}

/** A DID has characters that a key may not. */
export function keyOf(targetId: string): string {
  return createHash("sha256").update(targetId).digest("base64url");
}

function sinceMsOf({ hops, connection }: Path): number {
  return provenMs(hops.at(-1)?.attachmentProof) || connection.openedMs;
}

function isBetter(one: Claim, other: Claim): boolean {
  return (other.hops - one.hops || one.sinceMs - other.sinceMs) > 0;
}

import { createHash } from "node:crypto";
import { CoalescingTask } from "../../base/async/coalescing-task.js";
import type { NatsBucket } from "./bucket.js";
import { type Bus, memberGone } from "./bus.js";
import { lockPrefix } from "./locks.js";

export interface PoolMember {
  readonly id: string;
  /** Where nodes and callers dial it. */
  readonly address: string;
  /** It sends its nodes elsewhere, and owns no wire. */
  readonly draining: boolean;
  /** Missing in a member of an earlier release, which cannot raise a stream's max_bytes. */
  readonly setsMaxBytes?: boolean;
}

interface Ping {
  readonly member: PoolMember;
  readonly isLeaving?: boolean;
}

/** The pool's membership. Each member renews its entry in a bucket. Pings detect a failure before the entry expires. */
export class PoolMembers {
  self: PoolMember;
  /** False until the others have been pinged, at the start and after each loss of NATS. */
  areKnown = false;
  /** The others who answer, each with how many pings in a row it has missed. */
  readonly #live = new Map<string, { member: PoolMember; missed: number }>();
  readonly #listeners: (() => void)[] = [];
  readonly #renewing: CoalescingTask;
  #registered = new Set<string>();
  #timers: NodeJS.Timeout[] = [];
  #hasLeft = false;

  constructor(
    private readonly bus: Bus,
    private readonly registry: NatsBucket<PoolMember>,
  ) {
    this.self = { id: bus.memberId, address: "", draining: false, setsMaxBytes: true };
    const renew = async (): Promise<void> => (bus.isConnected ? this.#renew() : undefined);
    this.#renewing = new CoalescingTask(
      renew,
      bus.log,
      "this member's entry in the pool's member list was not renewed",
    );
    bus.onConnection(() => {
      this.areKnown = false;
      this.#live.clear();
      this.#notify();
      if (bus.isConnected && this.#timers.length > 0) void this.#pingAll();
    });
  }

  get others(): PoolMember[] {
    return [...this.#live.values()].map(({ member }) => member);
  }

  /** Those who take nodes, in an order that all agree on. */
  get serving(): PoolMember[] {
    return [this.self, ...this.others].filter(({ draining }) => !draining).sort((a, b) => (a.id < b.id ? -1 : 1));
  }

  isLive(id: string): boolean {
    return this.#live.has(id);
  }

  /** Whether its entry has neither expired nor been withdrawn. */
  async isRegistered(id: string): Promise<boolean> {
    return (await this.registry.get(id)).value !== undefined;
  }

  /** The member that serves a key. By rendezvous hashing, so that one who comes or goes moves only its own share. */
  ownerOf(key: string): string {
    const weighed = this.serving.map(({ id }) => createHash("sha256").update(id).update(key).digest("hex") + id);
    return weighed.sort()[0]?.slice(64) ?? this.self.id;
  }

  onChange(listener: () => void): void {
    this.#listeners.push(listener);
  }

  /** Resolves when the others know of this member. */
  async join(address: string): Promise<void> {
    const { poolPingMs, poolMemberLifeMs } = this.bus.limits;
    this.self = { ...this.self, address };
    this.bus.answer<Ping>("ping", ({ member, isLeaving }) => {
      if (isLeaving) this.lose(member.id);
      else this.#markLive(member);
      return { member: this.self, isLeaving: this.#hasLeft };
    });
    await this.#renew(this.bus.limits.poolWaitMs);
    await this.#pingAll();
    this.#timers = [
      setInterval(() => void this.#pingAll(), poolPingMs),
      setInterval(this.#renewing.start, poolMemberLifeMs / 6),
    ];
  }

  async drain(): Promise<void> {
    this.self = { ...this.self, draining: true };
    this.#notify();
    await this.#pingAll();
  }

  /** Finds out now whether a member is there. */
  async ping(id: string): Promise<void> {
    const { poolSilenceMs, poolAnswerMs, poolPingMs } = this.bus.limits;
    try {
      const { member, isLeaving } = await this.bus.ask<Ping>(id, "ping", {
        member: this.self,
        isLeaving: this.#hasLeft,
      });
      if (isLeaving) this.lose(id);
      else this.#markLive(member);
    } catch (error) {
      const known = this.#live.get(id);
      if (error === memberGone || (known && poolAnswerMs + known.missed++ * poolPingMs >= poolSilenceMs)) this.lose(id);
    }
  }

  lose(id: string): void {
    if (this.#live.delete(id)) this.#notify();
  }

  /** Tells the others that this member is leaving. The caller need not wait: they would find out anyway. */
  async leave(): Promise<void> {
    for (const timer of this.#timers) clearInterval(timer);
    this.#hasLeft = true;
    const withdrawn = this.#renewing.close().then(() => this.registry.set(this.self.id, undefined));
    await Promise.allSettled([this.#pingAll(), withdrawn]);
  }

  async #renew(waitMs = 0): Promise<void> {
    await this.registry.set(this.self.id, this.self, undefined, waitMs);
    this.#registered = new Set((await this.registry.keys(waitMs)).filter((key) => !key.startsWith(lockPrefix)));
  }

  async #pingAll(): Promise<void> {
    const ids = new Set([...this.#registered, ...this.#live.keys()]);
    ids.delete(this.self.id);
    const { connection } = this.bus;
    await Promise.all([...ids].map((id) => this.ping(id)));
    if (this.areKnown || !this.bus.isConnected || connection !== this.bus.connection) return;
    this.areKnown = true;
    this.#notify();
  }

  #markLive(member: PoolMember): void {
    const before = this.#live.get(member.id)?.member;
    // A ping from before a drain can arrive after it.
    const latest = before?.draining ? before : member;
    this.#registered.add(member.id);
    this.#live.set(member.id, { member: latest, missed: 0 });
    if (before?.draining !== latest.draining) this.#notify();
  }

  #notify(): void {
    if (!this.#hasLeft) for (const listener of this.#listeners) listener();
  }
}

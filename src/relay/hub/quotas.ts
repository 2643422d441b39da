import { setTimeout as sleep } from "node:timers/promises";
import { LRUCache } from "lru-cache";
import { untilAborted } from "../../base/async/abort.js";
import { KeyedCounter } from "../../base/async/keyed-counter.js";
import { Code, VoltError } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import { lruOptions } from "../../base/lru-options.js";
import { networkOf } from "../../base/networks.js";
import type { Quota } from "../../base/parameter-values.js";
import type { Parameters } from "../../core/parameters/parameters.js";
import type { Credentials } from "../../rpc/exchange.js";
import type { Caller } from "../../rpc/route.js";
import type { Pass } from "../pass.js";

/** What an identity that has been quiet may send at once, in time at its rate. */
const burstMs = 250;
/** A large frame is paid for in slices, so that the identity's other tunnels get their turns meanwhile. */
const sliceBytes = 64 * 1024;
/** Bounds memory. Evicting a payer only resets its rate limit. */
const maxPayers = 10_000;

/** Who opens a tunnel, for as long as its signal lasts. */
export interface Payer {
  readonly caller: Caller | undefined;
  readonly credentials: Pick<Credentials, "address" | "onward"> & Partial<Pick<Credentials, "token" | "presentedMs">>;
  readonly signal: AbortSignal;
}

/** One party to a tunnel. */
interface Party {
  readonly key: string;
  readonly isCaller: boolean;
  /** It has signed the caller's pass. */
  readonly isSponsor?: boolean;
  quota(): Quota | undefined;
}

/** Holds each identity to its share of the relay's tunnels and bandwidth. */
export class RelayQuotas {
  readonly #tunnels = new KeyedCounter();
  /** Up to when each party's bytes are paid for. It outlasts the tunnels, so that reopening one gains nothing. */
  readonly #paidUntilMs = new LRUCache<string, number>(lruOptions(maxPayers));
  readonly #byIdentity = new WeakMap<object, Map<string, Quota>>();

  constructor(
    private readonly parameters: Parameters,
    private readonly limits: Limits,
    private readonly passOf: (payer: Payer) => Pass | undefined = () => undefined,
  ) {}

  /** Counts a tunnel until its call ends, or refuses it. Returns the meter for its frames. */
  open(call: Payer, targetId: string): (bytes: number) => Promise<void> | undefined {
    const pass = this.passOf(call);
    const holder = pass && `${pass.sponsorId} ${pass.id}`;
    const callerKey = call.caller?.principal ?? holder ?? networkOf(call.credentials.address);
    const target = { key: targetId, isCaller: false, quota: () => this.#quotaOf(targetId) };
    const caller = { key: callerKey, isCaller: true, quota: () => this.#callersQuota(callerKey) };
    // A tunnel that a relay passed on was counted by the first relay, which alone knows whose it is.
    const parties: Party[] = call.credentials.onward ? [target] : callerKey === targetId ? [caller] : [caller, target];
    // Or a guest could escape its quota by signing passes. With no quota, a fleet needs more than one caller's tunnels.
    if (pass) {
      const key = pass.sponsorId;
      const sponsor = { key, isCaller: true, isSponsor: true, quota: () => this.#callersQuota(key) };
      parties.splice(0, key === targetId ? 2 : 1, caller, sponsor);
    }
    for (const party of parties) this.#requireTunnelSlot(party);
    for (const party of parties) this.#tunnels.hold(counterKey(party), call.signal);
    return (bytes) =>
      parties.some((party) => party.quota()?.maxBytesPerSecond) ? this.#pay(parties, bytes, call.signal) : undefined;
  }

  #requireTunnelSlot(party: Party): void {
    const { isCaller, quota } = party;
    const open = this.#tunnels.of(counterKey(party));
    const allowed = quota()?.maxTunnels;
    const what = isCaller ? "you have too many tunnels on this relay" : "the target has too many tunnels on this relay";
    if (allowed && open >= allowed)
      throw new VoltError(Code.ResourceExhausted, `${what}: relay_quota allows ${allowed}`);
    if (!allowed && isCaller && !party.isSponsor && open >= this.limits.maxTunnelsPerCaller)
      throw overLimit(what, this.limits, "maxTunnelsPerCaller");
  }

  async #pay(parties: readonly Party[], bytes: number, signal: AbortSignal): Promise<void> {
    for (let left = bytes; left > 0; left -= sliceBytes) {
      for (const { key, quota } of parties) {
        const rate = quota()?.maxBytesPerSecond;
        const nowMs = performance.now();
        if (!rate) continue;
        const fromMs = Math.max(this.#paidUntilMs.get(key) ?? 0, nowMs - burstMs);
        const untilMs = fromMs + (1000 * Math.min(left, sliceBytes)) / rate;
        this.#paidUntilMs.set(key, untilMs);
        if (untilMs > nowMs) await untilAborted(signal, sleep(untilMs - nowMs, undefined, { signal }));
      }
    }
  }

  /** Each figure that a caller's own entry leaves at 0 comes from the entry for everyone. */
  #callersQuota(key: string): Quota | undefined {
    const own = this.#quotaOf(key);
    const fallback = this.#quotaOf("");
    if (!own || !fallback) return own ?? fallback;
    return {
      ...own,
      maxTunnels: own.maxTunnels || fallback.maxTunnels,
      maxBytesPerSecond: own.maxBytesPerSecond || fallback.maxBytesPerSecond,
    };
  }

  #quotaOf(identityDid: string): Quota | undefined {
    const { relayQuota } = this.parameters.current;
    const index = this.#byIdentity.get(relayQuota) ?? new Map(relayQuota.map((quota) => [quota.identityDid, quota]));
    this.#byIdentity.set(relayQuota, index);
    return index.get(identityDid);
  }
}

/** Counted separately, or callers could use up the tunnels that a node has for calls of its own. */
function counterKey({ key, isCaller, isSponsor }: Party): string {
  return `${isSponsor ? "sponsored by" : isCaller ? "from" : "to"} ${key}`;
}

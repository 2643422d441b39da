import { LRUCache } from "lru-cache";
import { lruOptions } from "../base/lru-options.js";

/** A stock gRPC server accepts one ping in five minutes. The extra 30 s allow for network delay. */
const stockPingGapMs = 330_000;
const maxRememberedServers = 1024;

/** For the whole process, since an uplink, a forward or a command makes a new client each time that it reconnects. */
const pingGapsMs = new LRUCache<string, number>(lruOptions(maxRememberedServers));

/** How often one connection may ping, after its server has ended an earlier one with `too_many_pings`. */
export class PingPolicy {
  /** The gap that this connection began with, so that several that are refused together lengthen it once. */
  readonly #firstGapMs: number;
  #lastPingMs = performance.now();

  constructor(private readonly server: string) {
    this.#firstGapMs = pingGapsMs.get(server) ?? 0;
  }

  /** Whether a ping may be sent now. If so, it counts as sent. A stock server takes none while no call is open. */
  take(hasCalls: boolean): boolean {
    const gapMs = pingGapsMs.get(this.server);
    if (gapMs && (!hasCalls || performance.now() - this.#lastPingMs < gapMs)) return false;
    this.#lastPingMs = performance.now();
    return true;
  }

  /** Returns the least time between pings from now on. */
  slowDown(): number {
    const gapMs = Math.max(stockPingGapMs, 2 * this.#firstGapMs, pingGapsMs.get(this.server) ?? 0);
    pingGapsMs.set(this.server, gapMs);
    return gapMs;
  }
}

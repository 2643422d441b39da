import { LRUCache } from "lru-cache";
import { RateLimiter } from "../../base/async/rate-limiter.js";
import { sha256 } from "../../base/crypto/keys.js";
import { Code, VoltError } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import { lruOptions } from "../../base/lru-options.js";
import { networkOf } from "../../base/networks.js";

/** Bounds memory. At the rate for one address, evicting a name takes two days. */
const maxNames = 100_000;
const forgetMs = 24 * 60 * 60 * 1000;

/** Slows guessing, by address and by name. It never looks at whether a name exists. */
export class LoginThrottle {
  readonly #byAddress: RateLimiter;
  readonly #byName = new LRUCache<string, { failures: number; atMs: number }>(lruOptions(maxNames));

  constructor(
    private readonly limits: Limits,
    private readonly now: () => number,
  ) {
    this.#byAddress = new RateLimiter(limits.maxLoginFailuresPerMinute, now);
  }

  /** Counts a failure in advance, so that parallel tries gain nothing. Call the result on success to undo that. */
  attempt(address: string, name?: string): () => void {
    const { limits, now } = this;
    const names = this.#byName;
    const network = networkOf(address);
    const key = name === undefined ? "" : sha256(name).toString("base64");
    const { failures = 0, atMs = 0 } = names.get(key) ?? {};
    const sinceMs = Math.abs(now() - atMs);
    const excess = failures - limits.freeLoginFailures;
    const waitMs = excess < 0 ? 0 : Math.min(limits.maxLoginWaitMs, 2000 * 2 ** excess) - sinceMs;
    if (waitMs > 0)
      throw new VoltError(
        Code.ResourceExhausted,
        `too many failed logins for that name; wait ${Math.ceil(waitMs / 1000)} s`,
      );
    if (!this.#byAddress.take(network))
      throw overLimit("too many failed logins from there", limits, "maxLoginFailuresPerMinute", "wait a minute");
    if (key) names.set(key, { failures: sinceMs > forgetMs ? 1 : failures + 1, atMs: now() });
    return () => {
      this.#byAddress.refund(network);
      names.delete(key);
    };
  }
}

import { LRUCache } from "lru-cache";
import { lruOptions } from "../lru-options.js";

const minuteMs = 60_000;
/** Bounds memory. Evicting a key only resets its count. */
const maxKeys = 10_000;

/** Limits each key to `perMinute` uses in a sliding window of 60 seconds. */
export class RateLimiter {
  /** What was spent in each second. It counts until the whole of that second is a minute old. */
  readonly #spent = new LRUCache<string, { second: number; count: number }[]>(lruOptions(maxKeys));

  constructor(
    readonly perMinute: number,
    private readonly now: () => number,
  ) {}

  allows(key: string): boolean {
    return this.#recent(key).reduce((sum, { count }) => sum + count, 0) < this.perMinute;
  }

  spend(key: string): void {
    const recent = this.#recent(key);
    const second = Math.floor(this.now() / 1000);
    const last = recent.at(-1);
    if (last?.second === second) last.count++;
    else recent.push({ second, count: 1 });
    this.#spent.set(key, recent);
  }

  /** Spends, if that is allowed. */
  take(key: string): boolean {
    const allowed = this.allows(key);
    if (allowed) this.spend(key);
    return allowed;
  }

  /** Undoes the latest `spend`. */
  refund(key: string): void {
    const last = this.#spent.get(key)?.findLast(({ count }) => count > 0);
    if (last) last.count--;
  }

  #recent(key: string): { second: number; count: number }[] {
    // The absolute difference, so that a clock that was set back blocks nobody for long.
    return (this.#spent.get(key) ?? []).filter(({ second }) => Math.abs(this.now() - second * 1000) < minuteMs + 1000);
  }
}

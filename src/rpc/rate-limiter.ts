import { LRUCache } from "lru-cache";

const minuteMs = 60_000;
/** Bounds memory. Forgetting a key only gives it a full allowance again. */
const maxKeys = 10_000;

/** An allowance for each key that refills evenly over a minute. */
export class RateLimiter {
  readonly #spent = new LRUCache<string, { count: number; atMs: number }>({ max: maxKeys });

  constructor(
    readonly perMinute: number,
    private readonly now: () => number,
  ) {}

  allows(key: string): boolean {
    return this.#count(key) + 1 <= this.perMinute;
  }

  spend(key: string): void {
    this.#spent.set(key, { count: this.#count(key) + 1, atMs: this.now() });
  }

  #count(key: string): number {
    const spent = this.#spent.get(key);
    if (!spent) return 0;
    const elapsedMs = Math.abs(this.now() - spent.atMs);
    return Math.max(0, spent.count - (elapsedMs / minuteMs) * this.perMinute);
  }
}

import type { Limits } from "../limits.js";

/** The waits between attempts. They are random, at the cap too, so that many who lost one peer do not all come back together. */
export class Backoff {
  #longestMs = 0;

  constructor(private readonly limits: Pick<Limits, "minRedialMs" | "maxRedialMs">) {}

  /** `workedMs` is how long the last attempt held. A peer that drops the link at once counts as down. */
  nextMs(workedMs: number): number {
    const { minRedialMs, maxRedialMs } = this.limits;
    const doubledMs = Math.min(Math.max(2 * this.#longestMs, minRedialMs), maxRedialMs);
    this.#longestMs = workedMs > doubledMs ? minRedialMs : doubledMs;
    return this.#longestMs * (0.25 + 0.75 * Math.random());
  }
}
